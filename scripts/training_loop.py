"""The loop of the training scripts: it resumes after a kill, and runs under torchrun."""

import argparse
import json
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path

import safetensors
import safetensors.torch
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer
from tqdm import tqdm

import ppa_torch as ppa

_FREE = ("run", "device", "validate_every")
"""The arguments that may change when a run is resumed."""


def parser_for(
    description: str, iterations: int, validate_every: int, rate: float
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("run", type=Path, help="folder for the checkpoint and the weights")
    add("--iterations", type=int, default=iterations, help="default: %(default)s")
    add("--rate", type=float, default=rate, help="peak learning rate (default: %(default)s)")
    add(
        "--validate-every",
        type=int,
        default=validate_every,
        help="also saves (default: %(default)s)",
    )
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--device", default="cpu", help="cpu or cuda (default: %(default)s)")
    return parser


def decibels(error: Tensor) -> Tensor:
    """Minus the mean PSNR. The floor keeps nearly flat crops from dominating the gradient."""
    return 10 * (error.square().mean((1, 2, 3)) + 3e-5).log10().mean()


def _save(path: Path, model: nn.Module, optimiser: Optimizer, notes: dict) -> None:
    tensors = {f"model/{name}": value.contiguous() for name, value in model.state_dict().items()}

    def stored(key: str, value: object) -> object:
        """``value`` for the notes, with each tensor in it replaced by the key that holds it."""
        if isinstance(value, Tensor):
            tensors[key] = value.contiguous()
            return key
        if isinstance(value, list):
            return [stored(f"{key}/{k}", each) for k, each in enumerate(value)]
        return value

    whole = optimiser.state_dict()
    state = {
        index: {name: stored(f"optimiser/{index}/{name}", value) for name, value in each.items()}
        for index, each in whole["state"].items()
    }
    notes = {**notes, "state": state, "groups": whole["param_groups"]}
    with ppa.imaging.atomic_file(path, overwrite=True) as file:
        file.write(safetensors.torch.save(tensors, {"notes": json.dumps(notes)}))


def _resume(path: Path, model: nn.Module, optimiser: Optimizer, recipe: dict) -> dict:
    with safetensors.safe_open(path, "pt") as file:
        notes = json.loads(file.metadata()["notes"])
    changed = {name: value for name, value in notes["recipe"].items() if recipe[name] != value}
    if changed:
        raise ValueError(f"{path} was started with {changed}; give those, or another folder")
    tensors = safetensors.torch.load_file(path)

    def loaded(value: object) -> object:
        if isinstance(value, list):
            return [loaded(each) for each in value]
        return tensors[value] if isinstance(value, str) else value

    weights, state = {}, notes.pop("state", {})
    for key, value in tensors.items():
        kind, *names = key.split("/")
        if kind == "model":
            weights[names[0]] = value
        elif len(names) == 2:  # The first release's notes do not list the optimiser's tensors.
            state.setdefault(names[0], {})[names[1]] = key
    model.load_state_dict(weights)
    state = {int(i): {name: loaded(v) for name, v in each.items()} for i, each in state.items()}
    groups = notes.pop("groups", optimiser.state_dict()["param_groups"])
    optimiser.load_state_dict({"state": state, "param_groups": groups})
    return notes


def _average_gradients(model: nn.Module) -> None:
    """Ranks draw different tasks, so each may leave different parameters unused."""
    parameters = list(model.parameters())
    for parameter in parameters:
        if parameter.grad is None:
            parameter.grad = torch.zeros_like(parameter)
    if dist.is_initialized():
        flat = torch.cat([parameter.grad.flatten() for parameter in parameters])
        dist.all_reduce(flat)
        for parameter, part in zip(
            parameters, flat.split([p.numel() for p in parameters]), strict=True
        ):
            parameter.grad.copy_(part.view_as(parameter) / dist.get_world_size())


def fit(
    args: argparse.Namespace,
    model: nn.Module,
    optimiser: Optimizer,
    rate: Callable[[int], float],
    loss: Callable[[int, list[int]], Tensor],
    validate: Callable[[], dict[str, float]],
) -> None:
    """``loss`` takes the iteration and a seed. The weights kept have the best mean validation."""
    rank = dist.get_rank() if dist.is_initialized() else 0
    recipe = {name: str(value) for name, value in vars(args).items() if name not in _FREE}
    checkpoint, weights = args.run / "checkpoint.safetensors", args.run / "weights.safetensors"
    notes = {"recipe": recipe, "done": 0, "best": -math.inf}
    if checkpoint.exists():
        notes = _resume(checkpoint, model, optimiser, recipe)
    elif weights.exists():
        raise ValueError(f"{weights} exists without a checkpoint; give another folder")
    if dist.is_initialized():
        dist.barrier()
    if rank == 0:
        _save(checkpoint, model, optimiser, notes)

    steps = range(notes["done"], args.iterations)
    bar = tqdm(steps, initial=steps.start, total=args.iterations, disable=rank > 0, mininterval=1)
    for k in bar:
        optimiser.param_groups[0]["lr"] = rate(k)
        optimiser.zero_grad()
        loss(k, [args.seed, rank, k]).backward()
        _average_gradients(model)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, error_if_nonfinite=True)
        optimiser.step()
        if rank == 0 and ((k + 1) % args.validate_every == 0 or k + 1 == args.iterations):
            with torch.no_grad():
                scores = validate()
            score = sum(scores.values()) / len(scores)
            if score > notes["best"]:
                with ppa.imaging.atomic_file(weights, overwrite=True) as file:
                    file.write(model.to_bytes())
            notes |= {"done": k + 1, "best": max(score, notes["best"])}
            _save(checkpoint, model, optimiser, notes)
            report = ", ".join(f"{name} {value:.2f} dB" for name, value in scores.items())
            bar.write(f"iteration {k + 1}: {report}", sys.stderr)
    if rank == 0:
        print(f"best validation {notes['best']:.2f} dB, in {weights}")


def launch(
    args: argparse.Namespace, train: Callable[[argparse.Namespace, torch.device], None]
) -> None:
    device, several = torch.device(args.device), int(os.environ.get("WORLD_SIZE", 1)) > 1
    if several:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        if device.type == "cuda":
            torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    torch.manual_seed(args.seed)
    try:
        train(args, device)
    except (ValueError, OSError) as error:
        sys.exit(f"{Path(sys.argv[0]).stem}: {error}")
    if several:
        dist.barrier()
        dist.destroy_process_group()
