"""Train ppa.LearnedDeblur. The defaults made the shipped weights.

    python scripts/train_deblur.py out/run
    torchrun --standalone --nproc-per-node 2 scripts/train_deblur.py out/run --images photos/

The run's folder gets weights.safetensors, the best on the validation images, for
ppa.LearnedDeblur.pretrained(path). Give the same command again to resume after a kill.
"""

import argparse
import json
import math
import os
import sys
from pathlib import Path

import safetensors
import safetensors.torch
import torch
import torch.distributed as dist
import training_data
from torch import Tensor
from tqdm import tqdm

import ppa_torch as ppa


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("run", type=Path, help="folder for the checkpoint and the weights")
    add("--images", type=Path, help="folder of sharp images (default: scikit-image's photographs)")
    add("--iterations", type=int, default=6000, help="default: %(default)s")
    add("--batch", type=int, default=4, help="crops per rank and iteration (default: %(default)s)")
    add("--side", type=int, default=96, help="side of a sharp crop (default: %(default)s)")
    add("--steps", type=int, default=6, help="unrolled steps (default: %(default)s)")
    add("--rate", type=float, default=4e-3, help="peak learning rate (default: %(default)s)")
    add("--synthetic", type=float, default=0.3, help="share of drawn scenes (default: %(default)s)")
    add("--validate-every", type=int, default=250, help="also saves (default: %(default)s)")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--device", default="cpu", help="cpu or cuda (default: %(default)s)")
    args = parser.parse_args()
    if args.side < 56:
        parser.error(f"--side is {args.side}; expected at least 56, twice the largest kernel")
    return args


def log_error(model: torch.nn.Module, batch: tuple[Tensor, ...], device: torch.device) -> Tensor:
    """Minus the mean PSNR. The floor keeps nearly flat crops from dominating the gradient."""
    blurred, kernels, noise, sharp = (t.to(device) for t in batch)
    edge = kernels.shape[-1] // 4
    error = (model(blurred, kernels, noise) - sharp)[..., edge:-edge, edge:-edge]
    return 10 * (error.square().mean((1, 2, 3)) + 3e-5).log10().mean()


def save(path: Path, model: torch.nn.Module, optimiser: torch.optim.Optimizer, notes: dict) -> None:
    tensors = {f"model/{name}": value for name, value in model.state_dict().items()}
    for index, state in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser/{index}/{name}": value for name, value in state.items()}
    with ppa.imaging.atomic_file(path, overwrite=True) as file:
        file.write(safetensors.torch.save(tensors, {"notes": json.dumps(notes)}))


def resume(
    path: Path, model: torch.nn.Module, optimiser: torch.optim.Optimizer, recipe: dict
) -> dict:
    with safetensors.safe_open(path, "pt") as file:
        notes = json.loads(file.metadata()["notes"])
    changed = {name: value for name, value in notes["recipe"].items() if recipe[name] != value}
    if changed:
        raise ValueError(f"{path} was started with {changed}; give those, or another folder")
    weights, state = {}, {}
    for key, value in safetensors.torch.load_file(path).items():
        kind, *names = key.split("/")
        if kind == "model":
            weights[names[0]] = value
        else:
            state.setdefault(int(names[0]), {})[names[1]] = value
    model.load_state_dict(weights)
    optimiser.load_state_dict({**optimiser.state_dict(), "state": state})
    return notes


def train(args: argparse.Namespace, rank: int, ranks: int) -> None:
    device = torch.device(args.device)
    if device.type == "cuda" and ranks > 1:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    images, held_out = training_data.load(args.images, args.side)
    validation = [training_data.batch(held_out, 4, args.side, 0.0, [k]) for k in range(12)]
    torch.manual_seed(args.seed)
    model = ppa.LearnedDeblur(args.steps).to(device)
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.98))

    recipe = {
        k: str(v) for k, v in vars(args).items() if k not in ("run", "device", "validate_every")
    }
    checkpoint, weights = args.run / "checkpoint.safetensors", args.run / "weights.safetensors"
    notes = {"recipe": recipe, "done": 0, "best": -math.inf}
    if checkpoint.exists():
        notes = resume(checkpoint, model, optimiser, recipe)
    elif weights.exists():
        raise ValueError(f"{weights} exists without a checkpoint; give another folder")
    network = torch.nn.parallel.DistributedDataParallel(model) if ranks > 1 else model
    if rank == 0:
        save(checkpoint, model, optimiser, notes)

    steps = range(notes["done"], args.iterations)
    bar = tqdm(steps, initial=steps.start, total=args.iterations, disable=rank > 0, mininterval=1)
    for k in bar:
        decay = (1 + math.cos(math.pi * k / args.iterations)) / 2
        optimiser.param_groups[0]["lr"] = args.rate * min((k + 1) / 100, decay)
        imperfect = 0.6 if 3 * k >= args.iterations else 0.0  # Exact kernels are learned first.
        seed = [args.seed, rank, k]
        batch = training_data.batch(images, args.batch, args.side, args.synthetic, seed, imperfect)
        optimiser.zero_grad()
        log_error(network, batch, device).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, error_if_nonfinite=True)
        optimiser.step()
        if rank == 0 and ((k + 1) % args.validate_every == 0 or k + 1 == args.iterations):
            with torch.no_grad():
                score = -sum(float(log_error(model, b, device)) for b in validation) / len(
                    validation
                )
            if score > notes["best"]:
                with ppa.imaging.atomic_file(weights, overwrite=True) as file:
                    file.write(model.to_bytes())
            notes |= {"done": k + 1, "best": max(score, notes["best"])}
            save(checkpoint, model, optimiser, notes)
            bar.write(f"iteration {k + 1}: validation {score:.2f} dB", sys.stderr)
    if rank == 0:
        print(f"best validation {notes['best']:.2f} dB, in {weights}")


def main() -> None:
    args, ranks = parse(), int(os.environ.get("WORLD_SIZE", 1))
    if ranks > 1:
        dist.init_process_group("nccl" if args.device.startswith("cuda") else "gloo")
    try:
        train(args, dist.get_rank() if ranks > 1 else 0, ranks)
    except (ValueError, OSError) as error:
        sys.exit(f"train_deblur: {error}")
    if ranks > 1:
        dist.barrier()
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
