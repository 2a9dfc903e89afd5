"""Deblur a shaken photograph, with its kernel and without. See photograph.md."""

import matplotlib.pyplot as plt
import torch
from skimage import data

from torch_dtvp import estimate_kernel, io, kernels, metrics, restore

truth = torch.from_numpy(data.chelsea()[20:244, 110:334]).permute(2, 0, 1) / 255
kernel = kernels.motion(11, angle=30)
shaken, _ = metrics.degrade(truth, kernel, bsnr=30, boundary="unknown")

sharp = restore(shaken, kernel)
gain = float(metrics.isnr(sharp, truth, shaken))
print(f"with the kernel: {gain:.1f} dB nearer to the truth")

found = estimate_kernel(shaken)
blind = restore(shaken, "auto")
blind_gain = float(metrics.isnr(blind, truth, shaken))
print(f"without it: {blind_gain:.1f} dB")

figure, panels = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
shown = {"shaken": shaken, "with the kernel": sharp, "without it": blind, "the kernel found": found / found.max()}
for panel, (title, image) in zip(panels, shown.items(), strict=True):
    panel.imshow(image.expand(3, -1, -1).permute(1, 2, 0).clamp(0, 1))
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("tutorial-photograph.png", dpi=80)

io.write("shaken.png", (255 * shaken).round().clamp(0, 255).byte(), overwrite=True)
picture = io.read("shaken.png")
io.write("sharp.png", restore(picture.image, kernel), like=picture, overwrite=True)
