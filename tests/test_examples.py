import runpy
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name, *arguments):
    with torch.random.fork_rng():
        runpy.run_path(str(EXAMPLES / name))["main"](arguments)


def test_the_autoencoder_starts_best_from_our_codebook(capsys):
    run("vq_autoencoder.py", "--steps", "15", "--codes", "128")
    rows = [line.split()[-4:] for line in capsys.readouterr().out.splitlines()[2:]]
    random, library, ours = ([float(cell) for cell in row] for row in rows)
    assert ours[0] <= library[0] < random[0]
    assert ours[1] < random[1]


def test_sentences_are_grouped_by_topic(tmp_path, capsys):
    pets = {"The cat sleeps.", "A kitten naps on the sofa.", "My cat is dozing."}
    money = {"Shares fell today.", "The stock market dropped.", "Investors sold their stocks."}
    path = tmp_path / "sentences.txt"
    path.write_text("\n\n".join(sorted(pets | money)), "utf-8-sig")
    run("cluster_sentences.py", str(path), "-k", "2")
    lines = [line.split(maxsplit=1)[1] for line in capsys.readouterr().out.splitlines()]
    assert [set(lines[1:4]), set(lines[5:])] in ([pets, money], [money, pets])


def test_too_few_sentences_are_refused_before_the_model_loads(capsys):
    with pytest.raises(SystemExit):
        run("cluster_sentences.py", "-k", "100000")
    assert "the number of distinct sentences" in capsys.readouterr().err
