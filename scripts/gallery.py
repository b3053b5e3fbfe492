"""Run the examples, and write docs/gallery.md with their pictures and what they print.

python scripts/gallery.py           # all of them; about ten minutes
python scripts/gallery.py tgv_ramp  # some; the other entries stay as they are
"""

import argparse
import ast
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "gallery.md"
TITLES = {
    "deblur_photograph": "Deblurring with no kernel",
    "learned_prior": "One learned prior for several tasks",
    "super_resolution": "Super-resolution",
    "tomography": "Tomography",
    "parallel_mri": "Parallel MRI",
    "tgv_ramp": "A prior for ramps",
    "modl": "MoDL",
    "usrnet": "USRNet",
    "learned_primal_dual": "Learned Primal-Dual",
    "learn_filter_bank": "Learning a convex prior",
    "feature_tv_network": "TV inside a network",
    "learn_lam_map": "Learning a weight for each pixel",
    "calibrate_kernel": "Calibrating a kernel",
    "learn_mri_mask": "Learning an MRI mask",
    "learn_dictionary": "Learning a dictionary",
    "learn_conv_filters": "Learning convolutional filters",
    "learned_lasso": "Learning the steps of a LASSO solver",
    "distributed_lasso": "A LASSO across processes",
    "pdhg_cycle": "A method that cycles",
}
INTRODUCTION = """# Gallery

Each entry is one short script in `examples/`, with its picture and the figures that it printed. Run
it from a clone, after `pip install ".[examples]"`. It
takes up to a few minutes on two cores, and writes its picture to `out/`. Scores in dB are peak
signal-to-noise ratios (PSNR), so higher is better, unless they are called errors. The photographs
come with scikit-image. `python scripts/gallery.py` makes this page.
"""


def entry(name: str) -> str:
    script = f"examples/{name}.py"
    paragraphs = (ast.get_docstring(ast.parse((ROOT / script).read_text())) or "").split("\n\n")
    given = paragraphs[-1].startswith("torchrun")
    command = paragraphs.pop() if given else f"python {script}"
    module = ["-m", "torch.distributed.run"] if given else []
    with tempfile.TemporaryDirectory() as folder:
        drawn = Path(folder, "picture.png")
        line = [sys.executable, *module, *command.split()[1:], str(drawn)]
        printed = subprocess.check_output(line, cwd=ROOT, text=True)
        with Image.open(drawn) as picture:
            kept = PAGE.parent / "pictures" / f"{name}.jpg"
            picture.convert("RGB").save(kept, quality=90, subsampling=0)
    figures = re.sub(r"picture: .*\n", "", printed)
    return "\n\n".join(
        [
            f"## {TITLES[name]}",
            *paragraphs,
            f"![{TITLES[name]}](pictures/{name}.jpg)",
            f"```console\n$ {command}\n{figures}```\n",
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="EXAMPLE")
    names = parser.parse_args().names or list(TITLES)
    if set(names) - set(TITLES):
        parser.error(f"expected examples from: {', '.join(TITLES)}")
    old = re.split(r"\n(?=## )", PAGE.read_text())[1:] if PAGE.exists() else []
    entries = {text.splitlines()[0].removeprefix("## "): text for text in old}
    for name in names:
        print(name, flush=True)
        entries[TITLES[name]] = entry(name)
        kept = [entries[title] for title in TITLES.values() if title in entries]
        PAGE.write_text("\n".join([INTRODUCTION, *kept]))


if __name__ == "__main__":
    main()
