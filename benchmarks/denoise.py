"""How close `sigma="auto"` comes to the truth, beside scikit-image's denoisers. It needs the test
data.

    python benchmarks/denoise.py [planted] [grain] [speed]
"""

import time
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

import napari_emgrad as eg
from napari_emgrad.volume import as_volume_data

import measure

STACKS = {
    "Kasthuri": "em-kasthuri-z00-49",
    "ISBI": "em-isbi2012-train",
    "VNC": "em-vnc-stack1",
    "FlyEM": "em-flyem-medulla-z000-079",
}
CROP = np.s_[10:18, -192:, -192:]
# The standard deviation, and the blur in pixels that shares the noise between neighbours.
NOISES = [(5, 0), (10, 0), (20, 0), (40, 0), (20, 0.7)]


def automatic(stack, strength=1):
    return np.asarray(eg.suppress_gradients(stack, sigma="auto", strength=strength))


def total_variation(stack, noise, factor=0.4, in_3d=False):
    if in_3d:
        return denoise_tv_chambolle(stack, weight=factor * noise)
    return np.array([denoise_tv_chambolle(plane, weight=factor * noise) for plane in stack])


def non_local_means(stack, noise, factor=0.8):
    return np.array([denoise_nl_means(plane, 5, 6, factor * noise, sigma=noise) for plane in stack])


PEERS = {
    "total variation": [
        partial(total_variation, factor=factor, in_3d=in_3d)
        for factor in (0.1, 0.2, 0.3, 0.45, 0.65, 0.9, 1.3)
        for in_3d in (False, True)
    ],
    "non-local means": [partial(non_local_means, factor=f) for f in (0.4, 0.6, 0.8, 1.1, 1.5)],
}


def read(name, box):
    return np.asarray(eg.open_volume(measure.DATA / STACKS[name] / "raw")[box])


def error(result, truth):
    return np.sqrt(np.mean((np.asarray(result) - truth) ** 2))


def planted():
    """The peers are told the noise, and their best setting is picked by looking at the truth.

    With nothing planted there is no best setting, so they get a usual one and the measured noise.
    """
    random = np.random.default_rng(0)
    for name in STACKS:
        truth = read(name, CROP).astype(np.float32)
        result = eg.suppress_gradients(truth, sigma="auto")
        own_noise = as_volume_data(result).steps[-1]["chosen"][0]["noise"]
        rows = {
            "sigma=5": [error(eg.suppress_gradients(truth), truth)],
            "total variation": [error(total_variation(truth, own_noise), truth)],
            "non-local means": [error(non_local_means(truth, own_noise), truth)],
            "auto": [error(result, truth)],
            "auto, strength 2": [error(automatic(truth, 2), truth)],
        }
        for level, blur in NOISES:
            noise = gaussian_filter(random.normal(size=truth.shape), (0, blur, blur))
            noisy = (truth + level * noise / noise.std()).astype(np.float32)
            rows["sigma=5"].append(error(eg.suppress_gradients(noisy), truth))
            rows["auto"].append(error(automatic(noisy), truth))
            rows["auto, strength 2"].append(error(automatic(noisy, 2), truth))
            for peer, settings in PEERS.items():
                rows[peer].append(min(error(run(noisy, level), truth) for run in settings))

        headings = ["none", *(f"{level}{' shared' if blur else ''}" for level, blur in NOISES)]
        print(f"{f'{name}, noise {own_noise:.1f}':22}", *(f"{text:>9}" for text in headings))
        for method, errors in rows.items():
            print(f"  {method:20}", *(f"{value:9.1f}" for value in errors), flush=True)


def grain():
    """What is left of a real stack after subtracting a blur, and how much of it is saturated."""
    stack = read("Kasthuri", np.s_[17:22, 256:768, 256:768])
    blurred = gaussian_filter(stack.astype(float), (0, 1.5, 1.5))
    steepness = np.hypot(*np.gradient(blurred, axis=(1, 2)))
    is_flat = steepness < np.quantile(steepness, 0.1)
    results = {
        "not filtered": stack,
        "sigma=5": np.asarray(eg.suppress_gradients(stack)),
        "auto": automatic(stack),
        "auto, strength 2": automatic(stack, 2),
    }
    for name, result in results.items():
        detail = result - gaussian_filter(result.astype(float), (0, 1.5, 1.5))
        saturated = 100 * np.isin(result, (0, 255)).mean()
        print(f"{name:18} grain {detail[is_flat].std():.1f}, saturated {saturated:.2f}%")


def speed():
    """In processor time, since the peers have one thread."""
    stack = read("Kasthuri", np.s_[:8]).astype(np.float32)
    stack += np.random.default_rng(0).normal(0, 20, stack.shape)
    methods = {
        "sigma=5": lambda part: np.asarray(eg.suppress_gradients(part)),
        "auto": automatic,
        "total variation": partial(total_variation, noise=20),
        "non-local means": partial(non_local_means, noise=20),
    }
    for name, run in methods.items():
        run(stack[:, :64, :64])
        start = time.process_time()
        run(stack)
        print(f"8 x 1024 x 1024, {name}: {time.process_time() - start:.1f} s", flush=True)


if __name__ == "__main__":
    measure.run_parts(planted, grain, speed)
