"""Differentiable messages between the ranks of a ``torch.distributed`` group."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class _SelfAdjoint(torch.autograd.Function):
    """A sum over all ranks and a swap between neighbours are each their own adjoint."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, send: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.send = send
        return send(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _SelfAdjoint.apply(grad, ctx.send), None


class Ranks:
    """This process's view of ``group``. No call waits longer than ``timeout`` seconds."""

    def __init__(self, group: Any, timeout: float) -> None:
        self.group, self.timeout = group, timedelta(seconds=timeout)
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)

    def _complete(self, post: Callable[[], Sequence[Any]]) -> None:
        try:
            for work in post():
                work.wait(self.timeout)
        except RuntimeError as error:
            raise RuntimeError(
                f"rank {self.rank} lost contact with another rank, which has stopped or did not "
                f"answer within timeout={self.timeout.total_seconds():g} s"
            ) from error

    def _transfer(self, sends: dict[int, Tensor], receives: dict[int, Tensor]) -> None:
        operations = [
            dist.P2POp(operation, x, dist.get_global_rank(self.group, peer), self.group)
            for operation, messages in ((dist.isend, sends), (dist.irecv, receives))
            for peer, x in messages.items()
        ]
        if operations:
            self._complete(lambda: dist.batch_isend_irecv(operations))

    def sum(self, x: Tensor) -> Tensor:
        def send(x: Tensor) -> Tensor:
            x = x.clone(memory_format=torch.contiguous_format)
            self._complete(lambda: [dist.all_reduce(x, group=self.group, async_op=True)])
            return x

        return _SelfAdjoint.apply(x, send)

    def swap(self, messages: Tensor, peers: Sequence[int]) -> Tensor:
        """Send ``messages[k]`` to ``peers[k]``, and return their messages in the same order."""

        def send(x: Tensor) -> Tensor:
            x = x.contiguous()
            answers = torch.empty_like(x)
            self._transfer(dict(zip(peers, x, strict=True)), dict(zip(peers, answers, strict=True)))
            return answers

        return _SelfAdjoint.apply(messages, send)

    def sum_along(self, x: Tensor, parents: dict[int, int]) -> Tensor:
        """The sum over all ranks, passed up and down the spanning tree that ``parents`` gives."""
        x = x.detach().clone(memory_format=torch.contiguous_format)
        below = {
            child: torch.empty_like(x) for child, parent in parents.items() if parent == self.rank
        }
        self._transfer({}, below)
        x = sum(below.values(), x)
        if self.rank in parents:
            self._transfer({parents[self.rank]: x}, {})
            self._transfer({}, {parents[self.rank]: x})
        self._transfer(dict.fromkeys(below, x), {})
        return x
