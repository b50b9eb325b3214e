"""What each alpha removes and what it harms, on real stacks. Needs the test data."""

import numpy as np
from scipy import ndimage, stats

import napari_emgrad as eg

import measure


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def step(stack):
    depth, rows, columns = stack.shape
    means = stack.reshape(depth, rows // 128, 128, columns // 128, 128).mean(axis=(2, 4))
    return rms(np.diff(means, axis=0))


def membrane_auc(stack, membranes):
    darkness = -ndimage.gaussian_filter(stack, (0, 1.5, 1.5))
    pairs = membranes.sum() * (~membranes).sum()
    return stats.mannwhitneyu(darkness[membranes], darkness[~membranes]).statistic / pairs


def strength():
    flickering = measure.real_stack("em-kasthuri-z00-49/raw")
    labelled = measure.real_stack("em-isbi2012-train/raw")
    membranes = measure.real_stack("em-isbi2012-train/labels") == 0
    steady = measure.real_stack("em-vnc-stack1/raw")
    print(f"none: step {step(flickering):.2f}, AUC {membrane_auc(labelled, membranes):.4f}")
    for alpha in ("auto", 0.01, 0.001, 0.0001):
        calm, ranked, harmed = (
            np.asarray(eg.deflicker(stack, alpha=alpha)) for stack in (flickering, labelled, steady)
        )
        print(
            f"alpha {alpha}: step {step(calm):.2f}, AUC {membrane_auc(ranked, membranes):.4f}, "
            f"change {rms(harmed - steady):.1f}"
        )
        if alpha != "auto":
            error = calm - np.asarray(eg.deflicker(flickering, alpha=alpha, method="exact"))
            print(
                f"  off the exact filter by {rms(error):.2f} RMS, {abs(error).max():.2f} at worst"
            )


if __name__ == "__main__":
    measure.run_parts(strength)
