"""Cluster sentences by meaning, and print the ones nearest each center.

    python examples/cluster_sentences.py [FILE] [-k 12]

FILE is UTF-8 text with one sentence a line. Without it, the sentences are the summaries in the
docstrings of Python's standard library. Needs transformers, which downloads a model of 90 MB.
"""

import argparse
import importlib
import inspect
from pathlib import Path

import torch
from transformers import AutoModel, AutoTokenizer

import torchkmu

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
MODULES = "math cmath statistics random os shutil socket time calendar threading re zlib logging"


def library_summaries():
    modules = [importlib.import_module(name) for name in MODULES.split()]
    functions = [f for module in modules for _, f in inspect.getmembers(module, inspect.isroutine)]
    summaries = [" ".join((f.__doc__ or "").split("\n\n")[0].split()) for f in functions]
    return [text for text in summaries if 20 < len(text) < 90 and "->" not in text]


@torch.no_grad()
def embed(sentences):
    """The mean of each sentence's token states."""
    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
    means = []
    for start in range(0, len(sentences), 64):
        batch = sentences[start : start + 64]
        tokens = tokenizer(batch, padding=True, truncation=True, return_tensors="pt")
        mask = tokens["attention_mask"][..., None]
        means.append((model(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1))
    return torch.cat(means)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path, help="one sentence a line")
    parser.add_argument("-k", type=int, default=12, help="the number of clusters")
    args = parser.parse_args(argv)
    try:
        lines = args.file.read_text("utf-8-sig").splitlines() if args.file else library_summaries()
    except (OSError, UnicodeDecodeError) as error:
        parser.error(f"cannot read {args.file} as UTF-8 text: {error}")
    sentences = list(dict.fromkeys(line.strip() for line in lines if line.strip()))
    if not 1 <= args.k <= len(sentences):
        parser.error(f"-k must be from 1 to {len(sentences)}, the number of distinct sentences")

    X = embed(sentences)
    result = torchkmu.fit(X, args.k, metric="cosine", seed=0)

    similarity = torch.cosine_similarity(X, result.centers[result.labels])
    nearest_first = similarity.argsort(descending=True)
    for label in result.counts.argsort(descending=True, stable=True):
        print(f"Cluster {label}, size {result.counts[label]}")
        for row in nearest_first[result.labels[nearest_first] == label][:3]:
            print(f"  {similarity[row]:.2f}  {sentences[row]}")


if __name__ == "__main__":
    main()
