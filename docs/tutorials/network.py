"""Put DTVpRestorer in front of a CNN, and learn its betas. See network.md."""

import matplotlib.pyplot as plt
import torch
from skimage import data
from torch import nn

from torch_dtvp import DTVpRestorer, fit, kernels, metrics, operators

torch.manual_seed(0)
kernel, sigma = kernels.motion(7, angle=30), 0.02


def pairs(picture):
    """Crops of 48 x 48 pixels as a batch: blurred and noisy, and sharp."""
    sharp = (torch.from_numpy(picture) / 255).unfold(0, 48, 64).unfold(1, 48, 64).reshape(-1, 1, 48, 48)
    return operators.Blur(kernel)(sharp) + sigma * torch.randn_like(sharp), sharp


blurred, sharp = pairs(data.astronaut()[..., 1])
unseen_blurred, unseen_sharp = pairs(data.coins())


class Network(nn.Module):
    """Three iterations of ADMM, and a correction by two convolutions."""

    def __init__(self):
        super().__init__()
        self.restorer = DTVpRestorer(3, method="tv", kernel=kernel, sigma=sigma, learn_strength=True)
        self.cnn = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 1, 3, padding=1))

    def forward(self, y):
        restored = self.restorer(y)
        return restored + sigma * self.cnn(restored)


@torch.no_grad()
def score(module):
    return float(metrics.psnr(module(unseen_blurred), unseen_sharp).mean())


model = Network()
before, deep = score(model.restorer), score(model.restorer.resized(40))

history = fit(model.restorer, (blurred, sharp), steps=120)
after = score(model.restorer)
print(f"three layers: {before:.1f} dB untrained, {after:.1f} dB fitted; forty untrained layers: {deep:.1f} dB")

groups = [{"params": model.restorer.parameters(), "lr": 0.01}, {"params": model.cnn.parameters(), "lr": 0.005}]
optimiser = torch.optim.Adam(groups)
for batch in torch.randint(len(sharp), (24, 8)):
    optimiser.zero_grad()
    (model(blurred[batch]) - sharp[batch]).square().mean().log().backward()
    optimiser.step()
print(f"with the CNN: {score(model):.1f} dB")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.plot(list(history.scores), list(history.scores.values()), "o-")
left.set(xlabel="step", ylabel="PSNR of the crops held back, dB")
right.semilogy([1, 2, 3], model.restorer.log_betas.detach().exp(), "o-", label=["beta_t", "beta_r"])
right.set(xlabel="layer", ylabel="learned penalty", xticks=[1, 2, 3])
right.legend()
figure.savefig("tutorial-network.png", dpi=80)
