"""Find a camera's blur from one sharp and one blurred view, by implicit gradients through TV."""

import warnings

import torch
from pictures import options, save
from skimage import data

import ppa_torch as ppa

args = options(__doc__, "calibrate_kernel", iterations=100)

torch.manual_seed(0)
sharp = torch.from_numpy(data.camera()[100:164, 200:264]) / 255
true_kernel = ppa.kernels.motion(7, angle=30)
y = ppa.transforms.BlurAndNoise(true_kernel, noise_std=0.005, boundary="circular")(sharp)

# A descent direction is enough here, so both solves may be loose, and may even fall short.
warnings.filterwarnings("ignore", "the implicit gradient", ppa.ConvergenceWarning)
guess = ppa.kernels.gaussian(1.5, size=len(true_kernel))
layer = ppa.TVDeblur(
    guess, 1e-3, learn=["kernel"], backward="implicit", tol=3e-4, backward_tol=0.03
)
optimiser, state = torch.optim.Adam(layer.parameters(), 0.15), None
for step in range(args.iterations):
    solution = layer.solve(y, start=state)
    state, loss = solution.state, (solution.x - sharp).square().mean().log10()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    if step in (0, args.iterations - 1):
        error = (layer.kernel.detach() - true_kernel).norm() / true_kernel.norm()
        print(f"step {step:3}: restored to {-10 * loss.item():.1f} dB, kernel error {error:.0%}")

kernels = {"first guess": guess, "learned kernel": layer.kernel, "true kernel": true_kernel}
panels = [(name, kernel / true_kernel.max()) for name, kernel in kernels.items()]
save(args.picture, ("blurred", y), *panels, ("restored", solution.x), side=2.2)
