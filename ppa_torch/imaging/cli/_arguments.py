"""The command's arguments."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from ..._version import __version__
from ..io import READ, SPEC_HELP

_NOTES = f"""\
examples:
  ppa-torch deblur photo.jpg -o sharp.png
  ppa-torch deblur photo.jpg --kernel motion:15,30 -o sharp.png
  ppa-torch deblur photos/ --kernel shake.txt --model learned -o sharp/
  ppa-torch deblur stack.tif --kernel psf.tif --fidelity poisson -o sharp.tif
  ppa-torch deblur cells.czi --kernel widefield --dtype float32 -o sharp.ome.zarr
  ppa-torch denoise night.png -o clean.png --compare check.png
  torchrun --standalone --nproc-per-node 4 -m ppa_torch deblur photos/ --kernel disk:3 -o sharp/

An input is a {READ} file.
The output is PNG, JPEG, TIFF, FITS, NIfTI or OME-Zarr. It keeps the depth, alpha and metadata.
Each time point, position and channel of a microscope's file is restored on its own.
A large volume is restored in blocks, and a job that was killed goes on where it stopped.
A file that fails is reported, and the rest are done. A folder run again goes on where it stopped.
Exit status: 0 if every file was done, 1 if any failed, 2 if the arguments are wrong.
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _add_common(parser: argparse.ArgumentParser, boundary: str) -> None:
    add = parser.add_argument
    add("inputs", metavar="IN", nargs="+", type=Path, help="image files, or folders of them")
    add(
        "-o",
        "--output",
        metavar="OUT",
        required=True,
        help="an image file for one input; otherwise a folder",
    )
    add("--overwrite", action="store_true", help="replace output files that exist")
    add(
        "--compare",
        metavar="PATH",
        help="also write a before/after PNG with the kernel and the convergence curve; "
        " a folder if OUT is one",
    )
    add(
        "--dtype",
        choices=["uint8", "uint16", "int16", "uint32", "int32", "float32", "float64"],
        help="the output's type, in the input's units; float32 clips nothing",
    )
    add(
        "--axes",
        type=str.upper,
        help="what a TIFF file's axes are, such as TZYX, where it does not say or is wrong",
    )
    add("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    add("--scheduler", metavar="ADDRESS", help="restore a volume's blocks on this Dask cluster")
    add(
        "--voxel-size",
        type=float,
        nargs=3,
        metavar=("Z", "Y", "X"),
        help="in µm (default: the file's)",
    )
    add("-q", "--quiet", action="store_true", help="print only errors")
    add = parser.add_argument_group("model (8 and 16-bit images count as 0 to 1)").add_argument
    add(
        "--model",
        choices=["tv", "learned"],
        default="tv",
        help="tv (default), or learned: better on photographs, and takes no TV or solver options",
    )
    add("--noise-std", type=float, metavar="S", help="noise level (default: estimated)")
    add("--lam", type=float, help="TV weight; more is smoother (default: chosen from the image)")
    add(
        "--fidelity",
        choices=["l2", "l1", "poisson"],
        help="l2 (default) for ordinary noise, l1 for outliers, poisson for counts",
    )
    add("--background", type=float, metavar="COUNTS", help="a known level, for --fidelity poisson")
    add(
        "--boundary",
        choices=["open", "reflect", "circular"],
        default=boundary,
        help=f"what lies past the frame (default: {boundary})",
    )
    add("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="limits on the result")
    add(
        "--mask",
        type=Path,
        metavar="FILE",
        help="an image that is black where pixels are dead or missing",
    )
    add(
        "--spacing",
        type=float,
        nargs=3,
        metavar=("Z", "Y", "X"),
        help="relative voxel size of a stack",
    )
    add = parser.add_argument_group("solver").add_argument
    add("--method", help="admm (default), pdhg or cppa")
    add("--tol", type=float, help="about the relative error left in the objective (default: 0.003)")
    add("--max-iter", type=int, metavar="N", help="most steps per tile (default: 20000)")
    add(
        "--tile",
        type=int,
        metavar="N",
        help="side of a tile; less needs less memory (default: 640, or 192 in 3-D)",
    )


def parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _NOTES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    top = _Parser(
        "ppa-torch", description="Deblur or denoise photographs and microscope stacks.", **style
    )
    top.add_argument("--version", action="version", version=f"ppa-torch {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    deblur = commands.add_parser(
        "deblur", help="remove camera shake, defocus or a known blur", **style
    )
    deblur.add_argument(
        "-k",
        "--kernel",
        metavar="K",
        action="append",
        help=f"a file (image, TIFF stack, .npy, .mat, text) or one of {SPEC_HELP} or "
        "widefield (default: estimated from each photograph). "
        "With a 2-D kernel, a stack is restored slice by slice. Repeat the option, or give a file "
        "with channels, for one kernel per channel",
    )
    deblur.add_argument(
        "--no-adjust-kernel",
        dest="adjust_kernel",
        action="store_false",
        help="do not subtract its pedestal, resample it to the image's voxel size, crop it or "
        "let the image correct it",
    )
    deblur.add_argument(
        "--save-kernel",
        metavar="PATH",
        help="also write the estimated kernel as it was used: .png, .tif, .npy, .txt or .csv; "
        "a folder if OUT is one",
    )
    add = deblur.add_argument_group(
        "optics for --kernel widefield (default: the file's)"
    ).add_argument
    add(
        "--wavelength", type=float, nargs="+", metavar="UM", help="emitted, in µm, for each channel"
    )
    add("--numerical-aperture", type=float, metavar="NA", help="of the objective")
    add("--refractive-index", type=float, metavar="N", help="of the immersion medium")
    _add_common(deblur, "open")
    denoise = commands.add_parser("denoise", help="remove noise, or fill in masked pixels", **style)
    denoise.set_defaults(kernel=None)
    _add_common(denoise, "reflect")
    for name, summary in (
        ("compile", "compile every kernel now and cache it, as for a container image"),
        ("check", "compare every kernel with the plain step, time both, and print a report"),
    ):
        add = commands.add_parser(name, help=summary, description=summary).add_argument
        add("--device", default="cpu", help="cpu (default), cuda or cuda:N")
        add("--double", action="store_true", help="also in double precision")
    return top
