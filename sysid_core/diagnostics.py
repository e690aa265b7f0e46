"""Convergence diagnostics for batches of Markov chains.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
"Rank-normalization, folding, and localization: an improved R-hat". Every step works on the whole
batch, and no step mixes two items, so an item's result does not depend on its neighbours.
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

_MIN_DRAWS = 4  # each half of a split chain needs two draws to have a variance
_VALUES_PER_PASS = 24_000  # keeps the temporaries in cache


def diagnose(draws: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk effective sample size of `draws[..., chain, draw]`.

    Returns `(r_hat[...], ess_bulk[...])`. R-hat is the larger of its bulk and folded forms.
    Every chain is split in two, so a single chain can be diagnosed as well.

    An item with a chain that never moves gets R-hat = inf and ESS = 0. An item with a value that
    is not finite, or with fewer than four draws per chain, gets NaN. Test for convergence with
    `r_hat <= limit`, which is false for both.
    """
    draws = np.asarray(draws, dtype=float)
    if draws.ndim < 2:
        raise ValueError(f"draws must have shape (..., chain, draw), not {draws.shape}")
    *batch, n_chains, n_draws = draws.shape
    if n_draws < _MIN_DRAWS or draws.size == 0:
        return np.full(batch, np.nan), np.full(batch, np.nan)

    chains = draws.reshape(-1, n_chains, n_draws)
    step = max(_VALUES_PER_PASS // (n_chains * n_draws), 1)
    passes = [_diagnose_items(chains[k : k + step]) for k in range(0, len(chains), step)]
    r_hat, ess = np.concatenate(passes, axis=-1)
    return r_hat.reshape(batch), ess.reshape(batch)


def _diagnose_items(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = chains.shape[-1] // 2
    halves = np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)
    pooled = np.ascontiguousarray(halves).reshape(len(chains), -1)
    with np.errstate(all="ignore"):
        bulk, median = _normal_scores(pooled)
        folded, _ = _normal_scores(np.abs(pooled - median))
        centred, within, total = _variances(bulk.reshape(halves.shape))
        _, folded_within, folded_total = _variances(folded.reshape(halves.shape))
        r_hat = np.sqrt(np.fmax(total / within, folded_total / folded_within))
        ess = _effective_size(centred, within, total)

    lowest, highest = chains.min(axis=-1), chains.max(axis=-1)
    frozen = (lowest == highest).any(axis=-1)
    r_hat[frozen], ess[frozen] = np.inf, 0.0
    broken = ~(np.isfinite(lowest) & np.isfinite(highest)).all(axis=-1)
    r_hat[broken], ess[broken] = np.nan, np.nan
    return r_hat, ess


@lru_cache(maxsize=8)
def _score_table(size: int) -> np.ndarray:
    """Normal scores of the ranks 1, 1.5, ..., size: tied values share a whole or half rank."""
    ranks = np.arange(2, 2 * size + 1) / 2
    # Importing SciPy for this would take longer than a whole small posterior.
    return np.array(list(map(NormalDist().inv_cdf, (ranks - 3 / 8) / (size + 1 / 4))))


def _normal_scores(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores of `values[item, draw]` (an even number of draws), and `median[item, 1]`."""
    n_items, size = values.shape
    order = np.argsort(values, axis=-1)
    order += size * np.arange(n_items)[:, None]
    ordered = values.ravel().take(order)

    opens_run = np.ones(values.shape, dtype=bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=opens_run[:, 1:])
    starts = np.flatnonzero(opens_run)
    lengths = np.diff(starts, append=values.size)
    first = starts - starts // size * size
    run_scores = _score_table(size).take(2 * first + lengths - 1)

    scores = np.empty(values.size)
    scores[order.ravel()] = run_scores.repeat(lengths)
    median = (ordered[:, size // 2 - 1] + ordered[:, size // 2]) / 2
    return scores.reshape(values.shape), median[:, None]


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centred `chains[item, chain, draw]`, the within-chain variance and the total variance."""
    _, n_chains, n_draws = chains.shape
    means = chains.sum(axis=-1) / n_draws
    centred = chains - means[..., None]
    within = np.square(centred).sum(axis=-1).sum(axis=-1) / (n_chains * (n_draws - 1))
    return centred, within, within * (n_draws - 1) / n_draws + means.var(axis=-1, ddof=1)


def _effective_size(centred: np.ndarray, within: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Effective sample size by Geyer's initial monotone sequence over all chains."""
    n_items, n_chains, n_draws = centred.shape
    size = n_chains * n_draws
    padded = 1 << (2 * n_draws - 1).bit_length()
    spectrum = np.fft.rfft(centred, padded)
    # The transform is linear, so one inverse of the summed power serves all chains.
    power = (np.square(spectrum.real) + np.square(spectrum.imag)).sum(axis=1)
    n_pairs = max((n_draws - 1) // 2, 1)
    autocovariance = np.fft.irfft(power, padded)[:, : 2 * n_pairs] / size
    correlation = 1 - (within[:, None] - autocovariance) / total[:, None]
    correlation[:, 0] = 1

    pairs = correlation[:, ::2] + correlation[:, 1::2]
    ends_sequence = pairs <= 0
    ends_sequence[:, -1] = True
    last = ends_sequence.argmax(axis=-1)
    monotone = np.minimum.accumulate(pairs, axis=-1)
    kept = np.where(np.arange(n_pairs) < last[:, None], monotone, 0).sum(axis=-1)

    # The even lag of the closing pair counts once, which steadies antithetic chains.
    items = np.arange(n_items)
    closing = correlation[items, 2 * last]
    closing = np.where((closing > 0) | (pairs[items, last] >= 0), closing, 0)
    return size / np.maximum(2 * kept - 1 + closing, 1 / np.log10(size))
