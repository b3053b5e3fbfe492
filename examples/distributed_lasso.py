"""A LASSO whose rows are spread over processes; no rank sees another's data.

torchrun --standalone --nproc-per-node 4 examples/distributed_lasso.py
"""

import torch
import torch.distributed as dist
from pictures import curves, options, save

import ppa_torch as ppa

args = options(__doc__, "distributed_lasso")
dist.init_process_group("gloo")
torch.manual_seed(0)
truth = torch.randn(60) * (torch.rand(60) < 0.1)
torch.manual_seed(1 + dist.get_rank())
A = torch.randn(25, 60)
problem = ppa.models.consensus_lasso([(A, A @ truth + 0.01 * torch.randn(25))], lam=0.5)

for kind in (ppa.methods.ConsensusADMM, ppa.methods.DecentralisedADMM):
    solution = ppa.solve(problem, kind(group=dist.group.WORLD), tol=1e-4)
    if dist.get_rank() == 0:
        error = (solution.x - truth).norm() / truth.norm()
        print(f"{kind.__name__}: {solution.iterations} steps, {error:.1%} from the truth")
if dist.get_rank() == 0:
    lines = {"truth": (truth, "o"), "found": (solution.x, "x")}
    save(args.picture, ("the shared solution", curves("entry", "value", lines)), side=4)
dist.destroy_process_group()
