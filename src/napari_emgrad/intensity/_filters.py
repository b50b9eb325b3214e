"""The four public filters. Each states its settings, and leaves the work to `filter_data`."""

import warnings
from typing import Any

from .._defaults import AUTOMATIC_DENOISING, DISCRETIZATION, FILTERS, PRECISION
from .._errors import EmgradWarning
from ..formats import watched
from ..jobs import Job, Progress
from ..multigrid import Options
from ..volume import as_volume_data
from ._filtering import Filtered, FilterOptions, filter_data


def suppress_gradients(
    image: Any,
    *,
    gain: float = FILTERS["suppress"]["gain"],
    sigma: float | str = FILTERS["suppress"]["sigma"],
    strength: float = AUTOMATIC_DENOISING["strength"],
    alpha: float = FILTERS["suppress"]["alpha"],
    beta_z: float = FILTERS["suppress"]["beta_z"],
    discretization: str = DISCRETIZATION,
    cycles: int | None = None,
    tolerance: float | None = None,
    precision: str = PRECISION,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Filtered:
    """Remove noise by suppressing small gradients, and keep the edges.

    A gradient ``g`` becomes ``gain * (1 - exp(-|g|^2 / (2 sigma^2))) * g``, and the result is the
    volume that best fits those gradients.

    Use ``sigma="auto"``. It measures the noise, and chooses the other settings to suit. The fixed
    defaults are those of the paper, and make the grain of a noisy image stronger.

    Parameters
    ----------
    image : Volume or array
        The axes are ``(z, y, x)`` and then colour, which is filtered per channel. It must not
        change while the result is in use.
    gain : float, default 1.25
        The factor on large gradients. Above 1, edges get stronger.
    sigma : float or "auto", default 5.0
        Gradients well below this count as noise. It is in the image's own grey levels per pixel.
        With "auto", `gain` is 1, and `sigma`, `alpha` and `beta_z` are chosen for each channel from
        a sample of the image. Any of these that you pass is kept. NaN and areas of one value, such
        as padding, then stay as they are.
    strength : float, default 1.0
        With ``sigma="auto"``, the noise is treated as this many times stronger than it was
        measured. Try 2 if grain remains.
    alpha : float, default 0.001
        Ties the result to the image: structures wider than ``1 / sqrt(alpha)`` pixels are kept.
    beta_z : float, default 0.1
        The weight of the gradients along z, against 1 within a slice. At 0, each slice is filtered
        by itself.
    discretization : {"hybrid", "constant", "linear"}, default "hybrid"
        How the solver sets up its equations. See `solve_poisson`.
    cycles : int, optional
        The number of V-cycles to run: by default 2, or at most 100 if `tolerance` is given.
    tolerance : float, optional
        Stop once the relative residual is this small.
    precision : {"float32", "float64", "float16"}, default "float32"
        The type to compute in. "float16" computes in float32 and halves the scratch space.
    memory : int or str, optional
        The most memory to use, in bytes or as text such as ``"4GB"``. By default half of the
        machine's. What does not fit goes to scratch files.
    workers : int, optional
        The number of threads. By default, one for each core.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the work.

    Returns
    -------
    Filtered
        A lazy volume with the shape and data type of `image`. Its ``summary`` says in words how
        much noise was found, and how much was clipped.

    Warns
    -----
    EmgradWarning
        If the solver has not converged.

    References
    ----------
    M. Kazhdan et al., "Gradient-Domain Processing for Large EM Image Stacks", arXiv:1310.0041,
    section 6.

    Examples
    --------
    Plant noise of 10 grey levels in a pattern of waves, and remove most of it:

    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> waves = 100 + 40 * np.sin(np.arange(96) / 4) + np.zeros((4, 96, 1))
    >>> noisy = waves + np.random.default_rng(0).normal(0, 10, waves.shape)
    >>> clean = eg.suppress_gradients(noisy, sigma="auto")
    >>> print(clean.summary)
    The noise was about 10 grey levels.
    >>> print(f"{np.std(noisy - waves):.0f} before, {np.std(np.asarray(clean) - waves):.0f} after")
    10 before, 3 after
    """
    passed = {"gain": gain, "sigma": sigma, "strength": strength, "alpha": alpha, "beta_z": beta_z}
    # Only a default is this very object. So "auto" keeps a number that merely equals the default.
    defaults = AUTOMATIC_DENOISING | FILTERS["suppress"]
    settings = {name: value for name, value in passed.items() if value is not defaults[name]}
    options = Options(discretization, cycles, tolerance, precision)
    return _run_filter(image, "suppress", settings, options, Job(memory, workers, progress))


def amplify_gradients(
    image: Any,
    *,
    gain: float = FILTERS["amplify"]["gain"],
    alpha: float = FILTERS["amplify"]["alpha"],
    beta_z: float = FILTERS["amplify"]["beta_z"],
    discretization: str = DISCRETIZATION,
    cycles: int | None = None,
    tolerance: float | None = None,
    precision: str = PRECISION,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Filtered:
    """Sharpen an image by amplifying its gradients.

    Fine detail gains contrast, while wide structures keep their brightness.

    Parameters
    ----------
    image : Volume or array
        The axes are ``(z, y, x)`` and then colour, which is filtered per channel. It must not
        change while the result is in use.
    gain : float, default 1.5
        The factor on the gradients, and so on the contrast of fine detail.
    alpha : float, default 0.02
        Ties the result to the image: structures wider than ``1 / sqrt(alpha)`` pixels are kept.
    beta_z : float, default 0.1
        The weight of the gradients along z, against 1 within a slice. At 0, each slice is filtered
        by itself.
    discretization : {"hybrid", "constant", "linear"}, default "hybrid"
        How the solver sets up its equations. See `solve_poisson`.
    cycles : int, optional
        The number of V-cycles to run: by default 2, or at most 100 if `tolerance` is given.
    tolerance : float, optional
        Stop once the relative residual is this small.
    precision : {"float32", "float64", "float16"}, default "float32"
        The type to compute in. "float16" computes in float32 and halves the scratch space.
    memory : int or str, optional
        The most memory to use, in bytes or as text such as ``"4GB"``. By default half of the
        machine's. What does not fit goes to scratch files.
    workers : int, optional
        The number of threads. By default, one for each core.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the work.

    Returns
    -------
    Filtered
        A lazy volume with the shape and data type of `image`.

    Warns
    -----
    EmgradWarning
        If the solver has not converged.

    References
    ----------
    M. Kazhdan et al., "Gradient-Domain Processing for Large EM Image Stacks", arXiv:1310.0041,
    sections 4 (the solver) and 6 (its use for such filters).

    Examples
    --------
    Double the contrast of a fine texture:

    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> texture = np.random.default_rng(0).normal(100, 5, (4, 32, 32))
    >>> sharp = np.asarray(eg.amplify_gradients(texture, gain=2))
    >>> print(f"{texture.std():.0f} before, {sharp.std():.0f} after")
    5 before, 10 after
    """
    settings = {"gain": gain, "alpha": alpha, "beta_z": beta_z}
    options = Options(discretization, cycles, tolerance, precision)
    return _run_filter(image, "amplify", settings, options, Job(memory, workers, progress))


def compress_range(
    image: Any,
    *,
    ratio: float = FILTERS["compress"]["ratio"],
    sigma: float = FILTERS["compress"]["sigma"],
    alpha: float = FILTERS["compress"]["alpha"],
    beta_z: float = FILTERS["compress"]["beta_z"],
    discretization: str = DISCRETIZATION,
    cycles: int | None = None,
    tolerance: float | None = None,
    precision: str = PRECISION,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Filtered:
    """Compress the dynamic range about the mean, and keep faint detail.

    Strong edges and wide structures lose contrast, while small gradients keep all of theirs.

    Parameters
    ----------
    image : Volume or array
        The axes are ``(z, y, x)`` and then colour, which is filtered per channel. It must not
        change while the result is in use.
    ratio : float, default 0.4
        The share of their contrast that strong edges and wide structures keep.
    sigma : float, default 20.0
        Gradients well above this count as strong. It is in the image's own grey levels per pixel,
        and the default suits 8 bits.
    alpha : float, default 0.001
        Structures count as wide from about ``1 / sqrt(alpha)`` pixels.
    beta_z : float, default 0.1
        The weight of the gradients along z, against 1 within a slice. At 0, each slice is filtered
        by itself.
    discretization : {"hybrid", "constant", "linear"}, default "hybrid"
        How the solver sets up its equations. See `solve_poisson`.
    cycles : int, optional
        The number of V-cycles to run: by default 2, or at most 100 if `tolerance` is given.
    tolerance : float, optional
        Stop once the relative residual is this small.
    precision : {"float32", "float64", "float16"}, default "float32"
        The type to compute in. "float16" computes in float32 and halves the scratch space.
    memory : int or str, optional
        The most memory to use, in bytes or as text such as ``"4GB"``. By default half of the
        machine's. What does not fit goes to scratch files.
    workers : int, optional
        The number of threads. By default, one for each core.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the work.

    Returns
    -------
    Filtered
        A lazy volume with the shape and data type of `image`.

    Warns
    -----
    EmgradWarning
        If the solver has not converged.

    References
    ----------
    M. Kazhdan et al., "Gradient-Domain Processing for Large EM Image Stacks", arXiv:1310.0041,
    sections 4 (the solver) and 6 (its use for such filters).

    Examples
    --------
    An edge of 200 grey levels shrinks to less than half:

    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> image = np.full((2, 16, 32), 20, "uint8")
    >>> image[:, :, 16:] = 220
    >>> np.asarray(eg.compress_range(image))[0, 0, 15:17].tolist()
    [74, 166]
    """
    settings = {"ratio": ratio, "sigma": sigma, "alpha": alpha, "beta_z": beta_z}
    options = Options(discretization, cycles, tolerance, precision)
    return _run_filter(image, "compress", settings, options, Job(memory, workers, progress))


def diffuse_edge_aware(
    image: Any,
    *,
    sigma: float = FILTERS["diffuse"]["sigma"],
    smoothing: float = FILTERS["diffuse"]["smoothing"],
    alpha: float = FILTERS["diffuse"]["alpha"],
    beta_z: float = FILTERS["diffuse"]["beta_z"],
    discretization: str = DISCRETIZATION,
    cycles: int | None = None,
    tolerance: float | None = None,
    precision: str = PRECISION,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Filtered:
    """Smooth an image, but not across its edges.

    Neighbouring voxels are tied by ``exp(-d^2 / (2 sigma^2))``, where ``d`` is their difference
    once the slice is blurred by `smoothing`.

    Parameters
    ----------
    image : Volume or array
        The axes are ``(z, y, x)`` and then colour, which is filtered per channel. It must not
        change while the result is in use.
    sigma : float, default 4.0
        Gradients well above this count as edges. It is in the image's own grey levels per pixel,
        and the default suits 8 bits.
    smoothing : float, default 1.0
        The standard deviation of the blur before edges are found, in pixels. It is at most 10.
    alpha : float, default 0.05
        Ties the result to the image, which is smoothed over about ``1 / sqrt(alpha)`` pixels.
    beta_z : float, default 0.1
        The weight of the gradients along z, against 1 within a slice. At 0, each slice is filtered
        by itself.
    discretization : {"hybrid", "constant", "linear"}, default "hybrid"
        How the solver sets up its equations. See `solve_poisson`.
    cycles : int, optional
        The number of V-cycles to run. By default as many as `tolerance` needs, up to 100.
    tolerance : float, optional
        Stop once the relative residual is this small. By default 0.001, unless `cycles` is given.
    precision : {"float32", "float64", "float16"}, default "float32"
        The type to compute in. "float16" computes in float32 and halves the scratch space.
    memory : int or str, optional
        The most memory to use, in bytes or as text such as ``"4GB"``. By default half of the
        machine's. What does not fit goes to scratch files.
    workers : int, optional
        The number of threads. By default, one for each core.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the work.

    Returns
    -------
    Filtered
        A lazy volume with the shape and data type of `image`.

    Warns
    -----
    EmgradWarning
        If the solver has not converged.

    References
    ----------
    M. Kazhdan et al., "Gradient-Domain Processing for Large EM Image Stacks", arXiv:1310.0041,
    sections 4 (the solver) and 6 (its use for such filters).

    Examples
    --------
    The noise goes, and an edge from 50 to 150 stays:

    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> image = np.random.default_rng(0).normal(50, 2, (4, 32, 32))
    >>> image[:, :, 16:] += 100
    >>> smooth = np.asarray(eg.diffuse_edge_aware(image))
    >>> print(f"{image[:, :, :12].std():.1f} before, {smooth[:, :, :12].std():.1f} after")
    2.0 before, 0.1 after
    >>> smooth.mean(axis=(0, 1))[[14, 17]].round(-1).tolist()
    [50.0, 150.0]
    """
    settings = {"sigma": sigma, "smoothing": smoothing, "alpha": alpha, "beta_z": beta_z}
    options = Options(discretization, cycles, tolerance, precision)
    return _run_filter(image, "diffuse", settings, options, Job(memory, workers, progress))


def _run_filter(
    image: Any, kind: str, settings: FilterOptions, options: Options, job: Job
) -> Filtered:
    result, warning = filter_data(watched(as_volume_data(image)), kind, settings, options, job)
    if warning:
        warnings.warn(warning, EmgradWarning, stacklevel=3)  # at the user's call
    return result
