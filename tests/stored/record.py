"""Records what a release lets users store, for test_stored.py to load in every later one.

With a checkout of the release first on PYTHONPATH, run `python tests/stored/record.py COMMIT`.
For each case, COMMIT.zip then holds the call and its output, the `state_dict`, the whole module
from `torch.save` and, if it names one of our operations, the exported program.
"""

import inspect
import io
import sys
import warnings
import zipfile
from functools import partial
from pathlib import Path

import torch

import ppa_torch as ppa
from ppa_torch import functions, methods, operators

KERNEL = torch.tensor([[1.0, 2.0], [6.0, 3.0], [1.0, 3.0]]) / 16
MATRIX = torch.arange(54.0).square().sin().view(6, 9) / 2
IMAGES, SIGNALS = (2, 2, 8, 8), (3, 6)
FIXED = {"tol": 0, "max_iter": 5}
LEARNED = {**FIXED, "learn": ["lam", "steps"]}


def pattern(*shape):
    """Numbers in [0, 1] that are the same under every version of torch."""
    return torch.arange(float(torch.Size(shape).numel())).square().sin().square().view(shape)


def case(build, shape=IMAGES, *arguments, **keywords):
    return build, (0.1 + pattern(*shape), *arguments), keywords


def first_cases():
    """The layers of release 193303f."""
    deblur, denoise = partial(ppa.TVDeblur, KERNEL, 0.02), partial(ppa.TVDenoise, 0.05)
    lasso = partial(ppa.Lasso, MATRIX, 0.1)
    yield "deblur at the defaults", case(deblur)
    yield "deblur", case(partial(deblur, **FIXED, learn=["lam", "steps", "kernel"]))
    yield "deblur by steps", case(partial(deblur, **LEARNED, per_iteration=True, boundary="open"))
    yield "deblur weighted", case(partial(deblur, **LEARNED), mask=30 * pattern(8, 8))
    yield "denoise", case(partial(denoise, **LEARNED, fidelity="l1", bounds=(0.2, None)))
    yield "denoise by C-PPA", case(partial(denoise, **FIXED, method=ppa.CPPA(relaxation=1.5)))
    yield "lasso at the defaults", case(lasso, SIGNALS)
    yield "lasso", case(partial(lasso, **FIXED, learn=["lam", "steps", "dictionary"]), SIGNALS)
    problem = partial(ppa.ProblemLayer, **FIXED, learn="steps")
    yield "problem", case(partial(problem, ppa.models.total_variation, positive={"lam": 0.05}))
    trend = partial(problem, ppa.models.trend_filter, free={"lam": 0.2})
    yield "free problem", case(trend, SIGNALS)
    yield "plug and play", case(plug_and_play, IMAGES, KERNEL)
    yield "learned deblur", case(partial(ppa.LearnedDeblur, 1), (1, 3, 12, 14), KERNEL, 0.02)


def plug_and_play():
    return ppa.PlugAndPlay(torch.nn.Conv2d(2, 2, 3, padding=1), max_iter=3, learn="steps")


def second_cases():
    """What release 1639246 added."""
    coils = torch.polar(0.2 + pattern(2, 8, 8), pattern(2, 8, 8).flip(1))
    lines = pattern(8) > 0.3
    measurements = {
        "identity": operators.Identity(2.0),
        "diagonal": operators.Diagonal(pattern(8, 8) > 0.2),
        "convolution": operators.Convolution(KERNEL, (8, 8)),
        "downsampling": operators.Downsampling(KERNEL, 2),
        "one coil": operators.MaskedFourier(lines),
        "real image": operators.MaskedFourier(lines, real=True),
        "coils": operators.MaskedFourier(lines, coils),
        "varying": operators.VaryingConvolution(pattern(2, 2, 3, 3) / 4),
    }
    for name, operator in measurements.items():
        yield f"reconstruct {name}", case(partial(ppa.Reconstruct, operator, 0.02, **LEARNED))
    halve = partial(ppa.Reconstruct, measurements["downsampling"], 0.02)
    own = [(functions.L1(), operators.Wavelet("haar", 1)), (functions.Box(0), operators.Identity())]
    for name, prior in {"huber": "huber", "tgv": "tgv", "wavelet": "wavelet", "own": own}.items():
        yield f"reconstruct with {name}", case(partial(halve, prior, **LEARNED))
    yield "reconstruct at the defaults", case(halve)
    yield "reconstruct weighted", case(partial(halve, **FIXED), mask=30 * pattern(8, 8))
    yield "reconstruct by steps", case(partial(halve, **LEARNED, per_iteration=True))
    yield "learned operator", case(partial(halve, **FIXED, learn="operator", boundary="reflect"))
    scale = operators.Diagonal(torch.tensor(2.0))
    yield "learned number", case(partial(ppa.Reconstruct, scale, 0.1, **FIXED, learn="operator"))
    yield "anderson", case(partial(ppa.TVDenoise, 0.05, **FIXED, method=methods.Anderson("admm")))
    lasso = partial(ppa.Lasso, MATRIX, 0.1, **LEARNED)
    yield "elastic net", case(partial(lasso, positive=True, l2=0.3), SIGNALS)
    yield "group lasso", case(partial(lasso, groups=3), SIGNALS)
    coder = partial(ppa.ConvLasso, pattern(3, 2, 3, 3) - 0.5, 0.1)
    yield "conv lasso at the defaults", case(coder)
    yield "conv lasso", case(partial(coder, **FIXED, learn=["lam", "steps", "filters"]))
    yield "conv lasso by steps", case(partial(coder, True, **LEARNED, per_iteration=True))
    features = partial(ppa.FeatureTV, 2, 0.1)
    yield "features at the defaults", case(features)
    yield "features", case(partial(features, tol=0, max_iter=12, isotropic=True, mode="sharpen"))
    yield "features in 1-D", case(partial(features, ndim=1), (2, 2, 16))
    prior, colour = ppa.PlugAndPlay.pretrained, (1, 3, 16, 16)
    yield "shipped prior denoises", case(prior, colour, None, 0.05)
    yield "shipped prior deblurs", case(prior, colour, KERNEL)
    yield "shipped prior with coils", case(prior, (1, 2, 8, 8), measurements["coils"], 0.02)
    yield "shipped prior inpaints", case(prior, IMAGES, measurements["diagonal"], 0.02)


def cases():
    return dict([*first_cases(), *(second_cases() if hasattr(ppa, "Reconstruct") else ())])


def public_objects():
    """A pickle that holds any of these names the private module in which it was defined."""
    modules = [ppa, *(m for name in ppa.__all__ if inspect.ismodule(m := getattr(ppa, name)))]
    members = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: member for name, member in members.items() if callable(member)}


def as_bytes(save, value):
    save(value, file := io.BytesIO())
    return file.getvalue()


def files_of(name, build, arguments, keywords):
    torch.manual_seed(0)
    layer, shipped = build(), name.startswith("shipped")
    with torch.no_grad():
        for key, parameter in () if shipped else layer.named_parameters():
            parameter += torch.randn_like(parameter) * (1.0 if key == "raw_steps" else 0.05)
        yield "call", as_bytes(torch.save, (arguments, keywords, layer(*arguments, **keywords)))
        for parameter in layer.parameters() if shipped else ():
            parameter.zero_()  # The package holds these weights, and zeros take no room.
    if not shipped:
        yield "state_dict", as_bytes(torch.save, layer.state_dict())
    yield "module", as_bytes(torch.save, layer)
    if getattr(layer, "_recipe", None) or type(layer).__name__ == "FeatureTV":
        program = torch.export.export(layer, arguments, keywords)
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # It holds the paths of this machine.
        yield "program", as_bytes(torch.export.save, program)


def record(commit):
    warnings.simplefilter("ignore")
    path = Path(__file__).with_name(f"{commit}.zip")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        archive.comment = torch.__version__.encode()
        archive.writestr("public", as_bytes(torch.save, public_objects()))
        for name, parts in cases().items():
            for kind, content in files_of(name, *parts):
                archive.writestr(f"{name}/{kind}", content)


if __name__ == "__main__":
    record(sys.argv[1])
