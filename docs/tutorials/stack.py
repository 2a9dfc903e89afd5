"""Deconvolve a simulated confocal z-stack that has faults. See stack.md."""

import matplotlib.pyplot as plt
import torch

from torch_dtvp import kernels, operators, restore

torch.manual_seed(0)
voxel = 0.15, 0.05, 0.05  # micrometres, as (z, y, x)
places = torch.stack(torch.meshgrid(*map(torch.arange, (20, 64, 64)), indexing="ij"), -1) * torch.tensor(voxel)
truth = torch.full((20, 64, 64), 2.0)
for *centre, radius in (1.5, 1.0, 1.0, 0.7), (1.4, 2.1, 2.2, 0.8), (1.6, 1.0, 2.4, 0.35), (1.5, 2.4, 0.8, 0.25):
    distance = (places - torch.tensor(centre)).norm(dim=-1)
    truth += 400 * torch.exp(-(((distance - radius) / 0.08) ** 2))

psf = kernels.confocal(na=1.3, wavelength=520, index=1.5, voxel=voxel)
photons = torch.poisson(operators.Blur(psf)(truth[None, None])[0, 0].clamp_min(0))
stack = 100 + 2 * photons  # the camera's offset and gain
stack[:, 10, 33] = 3000  # a hot pixel
stack[3] = 0  # a plane that was not recorded

sharp = restore(stack, psf, dims=3)

wanted = 100 + 2 * truth
before, after = ((each - wanted)[4:].square().mean() for each in (100 + 2 * photons, sharp))
gain = float(10 * (before / after).log10())
print(f"{gain:.1f} dB nearer to the truth than even the stack without faults")

figure, panels = plt.subplots(2, 3, figsize=(9, 6), layout="constrained")
shown = {"stack": stack, "restored": sharp, "truth": wanted}
for (across, along), (title, volume) in zip(panels.T, shown.items(), strict=True):
    across.imshow(volume[10], cmap="magma", vmin=100, vmax=800)
    along.imshow(volume[:, 20], cmap="magma", vmin=100, vmax=800, aspect=voxel[0] / voxel[2])
    across.set(title=f"{title}, from above", xticks=[], yticks=[])
    along.set(title=f"{title}, from the side", xticks=[], yticks=[])
figure.savefig("tutorial-stack.png", dpi=80)
