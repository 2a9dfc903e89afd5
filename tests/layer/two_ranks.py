"""Run by test_layer under torchrun."""

import os

import torch
import torch.distributed as dist

from torch_dtvp import DTVpRestorer

dist.init_process_group("gloo")
torch.manual_seed(dist.get_rank())
for method in ("ml", "learned"):
    layer = DTVpRestorer(10, method=method, kernel=torch.ones(3, 3), sigma=0.1, learn_kernel=True, learn_sigma=True)
    model, optimiser = (
        torch.nn.parallel.DistributedDataParallel(layer),
        torch.optim.SGD(layer.parameters(), 1e-3),
    )
    for _ in range(2):  # an unused parameter fails in the second step
        optimiser.zero_grad()
        model(torch.rand(2, 1, 12, 12)).square().mean().backward()
        optimiser.step()
    both = [torch.empty_like(layer.log_betas.grad) for _ in range(2)]
    dist.all_gather(both, layer.log_betas.grad)
    assert torch.equal(*both) and both[0].abs().min() > 0
print("in step", flush=True)
dist.barrier()
os._exit(0)  # a gloo thread that is still running as Python ends would abort the process
