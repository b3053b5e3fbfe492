"""What each rank runs in test_distributed.py. Every rank draws all the data and keeps its part."""

import os
import sys
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist
from contract import CASES

import ppa_torch as ppa
from ppa_torch import functions as fn
from ppa_torch import methods as m
from support import BACKWARDS, distance, randn, small


def lasso(rank, size, group):
    A, b = randn(size, 5, 8), randn(size, 2, 5).requires_grad_()
    whole = ppa.Lasso(A.flatten(0, 1), 0.7, tol=1e-10)(b.transpose(0, 1).flatten(1))
    expected = torch.autograd.grad(size * whole.square().sum(), b)[0][rank]
    chain = [(i, i + 1) for i in range(size - 1)]
    for method in (m.ConsensusADMM(group=group), m.DecentralisedADMM(edges=chain, group=group)):
        for backward in BACKWARDS if size == 2 else ["implicit"]:
            problem = ppa.models.consensus_lasso([(A[rank], b[rank])], 0.7)
            x = ppa.solve(problem, method, tol=1e-8, backward=backward).x
            assert distance(x, whole) < 1e-6
            assert distance(torch.autograd.grad(x.square().sum(), b)[0][rank], expected) < 1e-4


def only_neighbours(rank, size, group):
    peers, operation, all_reduce = set(), dist.P2POp, dist.all_reduce
    dist.P2POp = lambda op, x, peer, group: peers.add(peer) or operation(op, x, peer, group)
    dist.all_reduce = None
    problem = ppa.models.consensus_lasso([(randn(size, 5, 3)[rank], randn(size, 5)[rank])], 0.1)
    ppa.solve(
        problem,
        m.DecentralisedADMM(edges=[(i, i + 1) for i in range(size - 1)], group=group),
        tol=1e-2,
    )
    dist.P2POp, dist.all_reduce = operation, all_reduce
    assert peers == {rank - 1, rank + 1} & set(range(size))


def exchange(rank, size, group):
    wishes, shares = randn(size, 1, 4).requires_grad_(), randn(size, 1, 4)
    exact = wishes + (shares - wishes).mean(0)
    problem = ppa.models.exchange([fn.LeastSquares(wishes[rank])], shares[rank])
    x = ppa.solve(problem, m.ExchangeADMM(group=group), tol=1e-9, backward="implicit").x
    assert distance(x, exact[rank]) < 1e-7
    grads = [torch.autograd.grad(t.pow(3).sum(), wishes)[0][rank] for t in (x, exact)]
    assert distance(*grads) < 1e-6


def sharded(rank, size, group):
    """FSDP refuses a parameter with no axes, and frees the memory of each between its uses."""
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    mesh = init_device_mesh("cpu", (size,))
    for name, case in CASES.items():
        (whole, y), (call, _) = (case.make("cpu", torch.float32, **case.fixed) for _ in range(2))
        if "Learned" not in name:
            fully_shard(call.layer, mesh=mesh, reshard_after_forward=True)
            for each in whole, fully_shard(call, mesh=mesh):
                each(y).square().sum().backward()
            for ours, theirs in zip(call.parameters(), whole.parameters(), strict=True):
                torch.testing.assert_close(ours.grad.full_tensor(), theirs.grad, msg=name)


def data_parallel(rank, size, group):
    for kind, backward in zip(("deblur", "deblur", "lasso"), BACKWARDS, strict=True):
        learn = [
            "lam",
            "kernel" if kind == "deblur" else "dictionary",
            *["steps"] * (backward != "implicit"),
        ]
        layer, y = small(kind, torch.float64, batch=size, learn=learn, backward=backward)
        expected = torch.autograd.grad(layer(y).square().mean(), list(layer.parameters()))
        wrapped = torch.nn.parallel.DistributedDataParallel(layer)
        for _ in range(2):
            wrapped.zero_grad()
            wrapped(y[rank : rank + 1]).square().mean().backward()
        torch.testing.assert_close([p.grad for p in layer.parameters()], list(expected))


def lose_a_rank(how, rank, group):
    def fail(progress):
        if rank == 1 and progress.iteration == 5:
            time.sleep(4 if how == "stall" else 0)
            os._exit(0)  # A clean exit, so that the launcher does not end rank 0 for us.

    method = (
        m.ConsensusADMM(1.0, group=group, timeout=1.5)
        if how == "stall"
        else m.DecentralisedADMM(1.0, group=group)
    )
    problem = ppa.models.consensus_lasso([(randn(5, 3), randn(5))], 0.1)
    try:
        ppa.solve(problem, method, tol=0, max_iter=50, callback=fail)
    except RuntimeError as error:
        print(error, flush=True)
        os._exit(1)


def run(names):
    torch.manual_seed(0)
    if names[0] in ("stall", "die"):
        lose_a_rank(names[0], dist.get_rank(), dist.group.WORLD)
    for name in names:
        globals()[name](dist.get_rank(), dist.get_world_size(), dist.group.WORLD)
        print(f"{name} passed\n", end="", flush=True)
    dist.barrier()
    dist.destroy_process_group()


def forked(rank, size, folder, names):
    dist.init_process_group("gloo", Path(folder, "store").as_uri(), world_size=size, rank=rank)
    run(names)


if __name__ == "__main__":
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
        run(sys.argv[1:])
    else:  # The first argument counts the ranks. Forking them saves each the imports.
        size, names = int(sys.argv[1]), sys.argv[2:]
        how = "fork" if sys.platform == "linux" else "spawn"
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.start_processes(
                forked, (size, folder, names), size, start_method=how
            )
