"""The signs of the white probes. Row j's signs are its *code*, and each 32 of them are a one-to-one function of j."""

import numpy as np

from ....parallel.jit import kernel

_WORD = np.uint64(0xFFFFFFFF)
# MurmurHash3's finaliser, and the inverses of its factors.
_FACTORS = np.uint64(0x85EBCA6B), np.uint64(0xC2B2AE35)
_INVERSES = np.uint64(pow(0x85EBCA6B, -1, 2**32)), np.uint64(pow(0xC2B2AE35, -1, 2**32))


@kernel
def word(key: int, name: int) -> np.uint64:
    z = np.uint64(name + key) & _WORD
    z = (z ^ (z >> np.uint64(16))) * _FACTORS[0] & _WORD
    z = (z ^ (z >> np.uint64(13))) * _FACTORS[1] & _WORD
    return z ^ (z >> np.uint64(16))


@kernel
def name_of(key: int, z: np.uint64) -> int:
    """The inverse of `word`."""
    z = (z ^ (z >> np.uint64(16))) * _INVERSES[1] & _WORD
    z = (z ^ (z >> np.uint64(13)) ^ (z >> np.uint64(26))) * _INVERSES[0] & _WORD
    return int(np.int64(((z ^ (z >> np.uint64(16))) - np.uint64(key)) & _WORD))


@kernel
def codes(keys: np.ndarray, names: np.ndarray) -> np.ndarray:
    """A word for each name and key."""
    out = np.empty((len(names), len(keys)), np.uint32)
    for t in range(len(names)):
        for w in range(len(keys)):
            out[t, w] = word(keys[w], names[t])
    return out


@kernel
def fill_probes(words: np.ndarray, first: int, X: np.ndarray) -> None:
    """Row c of X becomes the signs in bit ``first + c`` of the words."""
    for c in range(len(X)):
        bit = np.uint32(1 << (first + c))
        for t in range(len(words)):
            X[c, t] = -1.0 if words[t] & bit else 1.0
