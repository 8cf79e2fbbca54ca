"""The films that a run learns from. Their examples are made once, and kept on disk."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from lrpca.training.folder import replacing
from lrpca.training.plan import require_count
from lrpca.training.scenes.examples import examples
from lrpca.training.scenes.film import GeneratedFilm
from lrpca.video.workspace.parallel import in_parallel

SIZE = (160, 128)
"""Of a film's frames. It is about as far as the mask layer sees."""
# Raise this when the examples change, so that those on disk are not taken for the new ones.
_VERSION = 1
_HELD_OUT_SHARE = 0.03


class Library(ABC):
    """`count` films to train on, numbered from 0, and then a share more that is `held_out`."""

    def __init__(self, count: int, cache: str, identity: object, held_out: float) -> None:
        require_count("masks.films.count", count, 1)
        self.count, self.total = count, count + math.ceil(held_out * count)
        digest = hashlib.sha256(repr((_VERSION, identity)).encode()).hexdigest()
        self._folder = Path(str(cache)).expanduser() / f"films-{digest[:12]}"

    @abstractmethod
    def make(self, rng: np.random.Generator, number: int) -> np.ndarray:
        """The examples of one film."""

    def prepare(self, seed: int) -> None:
        def write(number: int) -> None:
            made = self.make(np.random.default_rng([seed, number]), number)
            with replacing(self._path(seed, number)) as partial, partial.open("wb") as file:
                np.save(file, made)

        self._folder.mkdir(parents=True, exist_ok=True)
        waiting = [n for n in range(self.total) if not self._path(seed, n).exists()]
        written = in_parallel(write, zip(waiting))
        for _ in tqdm(written, "Films", len(waiting), unit="film", disable=not waiting):
            pass

    def draw(self, seed: int, rng: np.random.Generator) -> np.ndarray:
        """One example, perhaps mirrored."""
        film = self._load(seed, int(rng.integers(self.count)))
        return film[rng.integers(len(film)), :, :: rng.choice([-1, 1])]

    def held_out(self, seed: int) -> Iterator[np.ndarray]:
        return (np.array(self._load(seed, n)) for n in range(self.count, self.total))

    def _path(self, seed: int, number: int) -> Path:
        return self._folder / f"{seed}-{number}.npy"

    def _load(self, seed: int, number: int) -> np.ndarray:
        path = self._path(seed, number)
        try:
            return np.load(path, mmap_mode="r")
        except (EOFError, ValueError) as error:
            raise ValueError(f"{path} is damaged; delete it, and it is made again") from error


class GeneratedFilms(Library):
    """Scenes that are wholly generated."""

    def __init__(self, count: int, cache: str) -> None:
        super().__init__(count, cache, "generated", _HELD_OUT_SHARE)

    def make(self, rng: np.random.Generator, number: int) -> np.ndarray:
        return examples(rng, GeneratedFilm(rng, SIZE))
