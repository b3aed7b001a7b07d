"""The data that the benchmarks run on. What is slow to prepare is cached outside the checkout."""

import gzip
import os
from collections.abc import Callable
from functools import wraps
from pathlib import Path

import numpy as np
import torch

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
WORDNET = Path("/usr/share/wordnet")
SENTENCE_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
PAPER_DATA = "TORCHKMU_PAPER_DATA"


def cached(make: Callable[[], np.ndarray]) -> Callable[[], np.ndarray]:
    """Keep the array that `make` returns in the user's cache folder."""

    @wraps(make)
    def load() -> np.ndarray:
        folder = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "torchkmu"
        path = folder / f"{make.__name__}.npy"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(".partial.npy")
            np.save(partial, make())
            partial.replace(path)
        return np.load(path)

    return load


def installed(path: Path, package: str) -> Path:
    if not path.exists():
        raise SystemExit(f"{path} is missing. Install Debian's package {package}.")
    return path


def paper_folder() -> Path:
    if PAPER_DATA not in os.environ:
        raise SystemExit(f"Set {PAPER_DATA} to the paper's data: see docs/benchmarks.md.")
    return Path(os.environ[PAPER_DATA])


def paper(name: str) -> np.ndarray:
    """One of the paper's five data sets, prepared as in its experiments. float64."""
    X = np.loadtxt(paper_folder() / f"{name}.txt.gz")
    if name not in ("cloud", "propulsion"):
        return X
    X = X[:, :16]
    varies = np.ptp(X, axis=0) > 0
    return np.where(varies, X - X.mean(0), 0) / np.where(varies, X.std(0), 1)


def propulsion() -> np.ndarray:
    return paper("propulsion").astype(np.float32)


def images(part: str = "train") -> np.ndarray:
    """Fashion-MNIST's images (Xiao, Rasul and Vollgraf, 2017), in [0, 1]. "t10k" is for tests."""
    path = installed(FASHION_MNIST / f"{part}-images-idx3-ubyte.gz", "dataset-fashion-mnist")
    with gzip.open(path) as file:
        pixels = np.frombuffer(file.read(), np.uint8, offset=16)
    return pixels.reshape(-1, 784) / np.float32(255)


def patches(start: int = 0) -> np.ndarray:
    """4,096 images cut into 4 x 4 tiles."""
    tiles = images()[start : start + 4096].reshape(-1, 7, 4, 7, 4)
    return tiles.transpose(0, 1, 3, 2, 4).reshape(-1, 16)


def glosses() -> list[str]:
    """Every gloss of Princeton's WordNet, up to its first semicolon."""
    files = [
        installed(WORDNET, "wordnet-base") / f"data.{p}" for p in ("noun", "verb", "adj", "adv")
    ]
    lines = [line for file in files for line in file.read_text().splitlines()]
    return [line.split("|", 1)[1].split(";")[0].strip() for line in lines if line[0] != " "]


@torch.no_grad()
def embed(sentences: list[str]) -> np.ndarray:
    """Mean-pooled, unit-length sentence embeddings."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(SENTENCE_MODEL)
    model = AutoModel.from_pretrained(SENTENCE_MODEL).eval()
    tokens = tokenizer(sentences, truncation=True, max_length=32)["input_ids"]
    out = torch.empty(len(sentences), model.config.hidden_size)
    for rows in torch.tensor([len(t) for t in tokens]).argsort(stable=True).split(256):
        batch = tokenizer.pad({"input_ids": [tokens[i] for i in rows]}, return_tensors="pt")
        states = model(**batch).last_hidden_state
        out[rows] = (states * batch["attention_mask"][..., None]).sum(1)
    return torch.nn.functional.normalize(out, dim=1).numpy()


@cached
def embeddings() -> np.ndarray:
    X = embed(glosses())
    return X[np.random.default_rng(0).permutation(len(X))]


@cached
@torch.no_grad()
def hidden_states() -> np.ndarray:
    """32,768 token states from the middle of DistilGPT2, which has outlier rows and columns."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    model = AutoModel.from_pretrained("distilbert/distilgpt2").eval()
    tokens = [t for ids in tokenizer([f" {g}." for g in glosses()[::20]])["input_ids"] for t in ids]
    windows = torch.tensor(tokens[:32768]).view(-1, 64)
    states = [model(w, output_hidden_states=True).hidden_states[3] for w in windows.split(32)]
    return torch.cat(states).flatten(0, 1).numpy()


@cached
def tokens() -> np.ndarray:
    """T5-small's table of token embeddings, whose rows differ in length."""
    from transformers import AutoModel

    return AutoModel.from_pretrained("google-t5/t5-small").shared.weight.detach().numpy()


def repeats() -> np.ndarray:
    """40,000 draws of `embeddings` by Zipf's law with the power 1.5, so that a few rows abound."""
    X = embeddings()
    odds = np.arange(1, 1 + len(X)) ** -1.5
    return np.random.default_rng(0).choice(X, 40_000, p=odds / odds.sum())


def words() -> np.ndarray:
    """14,708 x 512 and sparse: the tf-idf of every eighth gloss, over the commonest words."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    vectorizer = TfidfVectorizer(max_features=512, stop_words="english", dtype=np.float32)
    return vectorizer.fit_transform(glosses()[::8]).toarray()


def heavy_tails() -> np.ndarray:
    """50,000 x 64 from Student's t with two degrees of freedom."""
    return np.random.default_rng(0).standard_t(2, (50_000, 64)).astype(np.float32)


def loud_rows() -> np.ndarray:
    """20,000 x 64 Gaussian rows with log-normal scales, so that a few hold most of the error."""
    rng = np.random.default_rng(0)
    scales = rng.lognormal(sigma=1.5, size=(20_000, 1))
    return (scales * rng.standard_normal((20_000, 64))).astype(np.float32)


def tailed_groups() -> np.ndarray:
    """200,000 x 8 in eight groups far apart, each with the tails of Student's t."""
    rng = np.random.default_rng(0)
    means = 1000 * rng.standard_normal((8, 8))
    return (means.repeat(25_000, 0) + rng.standard_t(2, (200_000, 8))).astype(np.float32)


def one_gaussian() -> np.ndarray:
    """60,000 x 256 with no clusters: a 16-d Gaussian, mapped linearly, and a little noise."""
    normal = np.random.default_rng(0).standard_normal
    X = normal((60_000, 16)) @ normal((16, 256)) + 0.3 * normal((60_000, 256))
    return X.astype(np.float32)


def manifold() -> np.ndarray:
    """65,536 x 256 on a curved surface: a 4-d Gaussian through a random network of two layers."""
    normal = np.random.default_rng(0).standard_normal
    hidden = np.tanh(normal((65_536, 4)) @ normal((4, 256)) / 4)
    return (hidden @ normal((256, 256)) / 16).astype(np.float32)


def rare_clusters() -> np.ndarray:
    """50,000 x 16 in five Gaussians, and 80 more rows in eight that lie far out."""
    normal = np.random.default_rng(0).standard_normal
    means = [(6 * normal((5, 16))).repeat(10_000, 0), (12 * normal((8, 16))).repeat(10, 0)]
    return (np.concatenate(means) + normal((50_080, 16))).astype(np.float32)


def many_groups() -> np.ndarray:
    """20,000 x 256 in 300 Gaussians, all about equally far from each other."""
    return _in_groups(20_000, 256, count=300, spread=3)


def small_groups() -> np.ndarray:
    """30,000 x 128 in 1,500 Gaussians, as if faces or voices of more people than centers."""
    return _in_groups(30_000, 128, count=1500, spread=2)


def few_groups() -> np.ndarray:
    """10,000 x 32 in 24 Gaussians of 130 to 1,000 rows, for fewer centers than that."""
    rng = np.random.default_rng(0)
    X = 10 * rng.standard_normal((24, 32)).repeat(np.geomspace(130, 1000, 24).astype(int), 0)
    return rng.permutation(X + rng.standard_normal(X.shape))[:10_000].astype(np.float32)


def unequal_groups() -> np.ndarray:
    """22,000 x 512 in 256 Gaussians of 4 to 400 rows."""
    rng = np.random.default_rng(0)
    means = rng.standard_normal((256, 512), np.float32)
    X = means.repeat(np.geomspace(4, 400, 256).astype(int), 0)
    return rng.permutation(X + rng.standard_normal(X.shape, np.float32))


def noise() -> np.ndarray:
    """8,192 x 256 of Gaussian noise, in which all centers are about equally far from a row."""
    return np.random.default_rng(0).standard_normal((8192, 256), np.float32)


def many_rows() -> np.ndarray:
    """500,000 x 16 of Gaussian noise: thousands of rows for each center, and no clusters."""
    return np.random.default_rng(0).standard_normal((500_000, 16), np.float32)


def points() -> np.ndarray:
    """200,000 Gaussian points in space, for a large codebook of few dimensions."""
    return np.random.default_rng(0).standard_normal((200_000, 3), np.float32)


def blobs(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """100 unit Gaussians of these sizes, about 12 apart in the plane, and their means."""
    rng = np.random.default_rng(0)
    means = 12.0 * np.stack(np.divmod(np.arange(100), 10), 1) + rng.uniform(-1, 1, (100, 2))
    X = np.repeat(means, rng.permutation(sizes), 0) + rng.standard_normal((sizes.sum(), 2))
    return rng.permutation(X).astype(np.float32), means


def equal_blobs() -> tuple[np.ndarray, np.ndarray]:
    return blobs(np.full(100, 1000))


def unequal_blobs() -> tuple[np.ndarray, np.ndarray]:
    return blobs(np.geomspace(40, 4000, 100).astype(int))


def _in_groups(n: int, d: int, count: int, spread: float) -> np.ndarray:
    """Unit Gaussians, whose means have this `spread` in each column."""
    rng = np.random.default_rng(0)
    means = spread * rng.standard_normal((count, d), np.float32)
    return means[rng.integers(count, size=n)] + rng.standard_normal((n, d), np.float32)
