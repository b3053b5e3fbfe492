"""Time ppa_torch's defaults beside tuned peers, at equal accuracy. Run nothing else meanwhile.

pip install ".[benchmark]"
python scripts/benchmark.py                 # every section
python scripts/benchmark.py reference step  # some
python scripts/benchmark.py --device cuda   # ppa_torch and deepinv on the GPU
"""

import argparse
import platform
from pathlib import Path

import torch
from benchmarks import (
    choice,
    costs,
    deblurring,
    denoising,
    features,
    gradients,
    headlines,
    host,
    lasso,
    methods,
    microscopy,
    networks,
    photographs,
    radial,
    reconstruction,
    training,
    transforms,
)

SECTIONS = {
    "reference": deblurring.reference,
    "deblurring": deblurring.others,
    "step": costs.step,
    "fft": transforms.run,
    "denoising": denoising.run,
    "reconstruction": reconstruction.run,
    "tomography": reconstruction.ct,
    "radial": radial.run,
    "choice": choice.run,
    "features": features.run,
    "training": training.run,
    "data-step": networks.data_steps,
    "networks": networks.training_steps,
    "implicit": gradients.implicit,
    "equilibrium": gradients.equilibrium,
    "lasso": lasso.forward,
    "lasso-backward": lasso.backward,
    "lasso-sparse": lasso.sparse,
    "lasso-convolutional": lasso.convolutional,
    "methods": methods.run,
    "host": host.run,
    "small": costs.small,
    "start-up": costs.start_up,
    "scaling": costs.scaling,
    "blind": photographs.blind,
    "open-edges": photographs.open_edges,
    "photograph": photographs.command,
    "series": costs.series,
    "widefield": microscopy.widefield,
    "streaming": microscopy.streaming,
    "learned": photographs.learned,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--plot", type=Path, default="out/convergence.png", help="for 'methods'")
    parser.add_argument("--chart", type=Path, default="out/speed.png", help="of the headlines")
    parser.add_argument("--runs", type=int, default=3, help="of each headline (default: 3)")
    args = parser.parse_args()
    if set(args.sections) - set(SECTIONS):
        parser.error(f"expected sections from: {', '.join(SECTIONS)}")
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a CUDA device, and there is none")
    where = (
        torch.cuda.get_device_name(args.device)
        if args.device.type == "cuda"
        else platform.machine()
    )
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {where}")
    for name in args.sections or SECTIONS:
        print(f"\n## {name}", flush=True)
        SECTIONS[name](args)
    headlines.report(args.runs, args.chart)


if __name__ == "__main__":
    main()
