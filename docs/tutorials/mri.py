"""Reconstruct undersampled MRI through a function of your own, with error bars. See mri.md."""

import matplotlib.pyplot as plt
import torch
from skimage import data

from torch_dtvp import metrics, operators, restore

torch.manual_seed(0)
side = 128
picture = torch.nn.functional.avg_pool2d(torch.from_numpy(data.camera())[None, None] / 255, 4)
truth = torch.polar(picture, torch.linspace(-1, 1, side).expand_as(picture))

frequency = torch.fft.fftfreq(side, 1 / side).abs()[:, None]
kept = torch.rand(side, 1) < 1.5 / (1 + frequency / 8)
scanner = operators.Linear(lambda x: kept * torch.fft.fft2(x, norm="ortho"), (1, side, side), dtype=torch.complex64)
kspace = scanner(truth) + kept * 0.03 * torch.randn_like(truth)

image, std = restore(kspace, operator=scanner, method="ml", return_std=True)
zero_filled = scanner.adjoint(kspace)
gain = float(metrics.isnr(image.abs(), picture, zero_filled.abs()))
print(f"{kept.float().mean():.0%} of the lines: {gain:.1f} dB better than leaving the others at zero")

error = (image - truth).abs()
covered = float((error < 1.52 * std).float().mean())
print(f"{covered:.0%} of the pixels lie within the 90% bars")

figure, panels = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
shown = {"zero-filled": zero_filled.abs(), "restored": image.abs(), "standard deviation": std, "true error": error}
for panel, (title, values), top in zip(panels, shown.items(), (1, 1, 0.15, 0.15), strict=True):
    panel.imshow(values[0, 0], cmap="gray" if top == 1 else "magma", vmin=0, vmax=top)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("tutorial-mri.png", dpi=80)
