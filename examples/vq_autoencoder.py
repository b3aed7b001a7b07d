"""Train a small VQ autoencoder on photographs, from three different starts of its codebook.

    python examples/vq_autoencoder.py

Needs vector-quantize-pytorch and pillow. The two photographs come with scikit-learn, and are by
danielbuechele and vultilion on Flickr (CC BY 2.0).
"""

import argparse
import copy

import numpy as np
import torch
from sklearn.datasets import load_sample_images
from torch import nn
from torch.nn.functional import mse_loss
from vector_quantize_pytorch import VectorQuantize

import torchkmu

CROP, LATENT, BATCH = 32, 8, 64


class Autoencoder(nn.Module):
    """Each 4 x 4 pixels become one vector, and with a quantizer one code."""

    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Conv2d(3, 64, 4, 4), nn.GELU(), nn.Conv2d(64, LATENT, 1))
        self.decoder = nn.Sequential(
            nn.Conv2d(LATENT, 64, 1), nn.GELU(), nn.ConvTranspose2d(64, 3, 4, 4)
        )
        self.quantizer = None

    def forward(self, images):
        latents, codes, commitment = self.encoder(images), None, 0
        if self.quantizer is not None:
            latents, codes, commitment = self.quantizer(latents)
        return mse_loss(self.decoder(latents), images), commitment, codes


def load_crops():
    """Overlapping crops to train on, and crops of other columns of the photographs to test on."""
    photos = torch.from_numpy(np.stack(load_sample_images().images)) / 255 - 0.5
    strips = photos.split(2 * CROP, dim=2)
    crops = [s.unfold(1, CROP, 8).unfold(2, CROP, 8).flatten(0, 2) for s in strips]
    test = torch.cat(crops[2::5])
    return torch.cat([c for i, c in enumerate(crops) if i % 5 != 2]), test[::2]


def draw_batches(crops, steps):
    return (crops[rows] for rows in torch.randint(len(crops), (steps, BATCH)))


def train(model, batches):
    optimizer = torch.optim.Adam(model.parameters(), lr=2e-3)
    model.train()
    for images in batches:
        loss, commitment, _ = model(images)
        optimizer.zero_grad()
        (loss + 0.25 * commitment).backward()
        optimizer.step()


@torch.no_grad()
def evaluate(model, crops, test):
    """The reconstruction loss on the test crops, and the codes unused by 1,000 training crops."""
    model.eval()
    loss = model(test)[0]
    codes = torch.cat([model(images)[2] for images in crops[::4].split(BATCH)])
    return loss.item(), model.quantizer.codebook_size - len(codes.unique())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--codes", type=int, default=256, help="the size of the codebook")
    parser.add_argument("--steps", type=int, default=300, help="training steps for each start")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    if not 1 <= args.codes <= BATCH * (CROP // 4) ** 2 or args.steps < 1:
        parser.error("--codes must be from 1 to 4096, the vectors in a batch, and --steps positive")

    torch.manual_seed(args.seed)
    crops, test = load_crops()
    warmed_up = Autoencoder()
    train(warmed_up, draw_batches(crops, args.steps))  # so that the latents mean something

    print(f"{'':22}{'after 1 step':>22}{f'after {args.steps} steps':>22}")
    print(f"{'start':22}" + f"{'loss':>10}{'dead codes':>12}" * 2)
    for start in ("random", "the library's k-means", "torchkmu"):
        torch.manual_seed(args.seed)
        batches = draw_batches(crops, args.steps)
        first = next(batches)
        model = copy.deepcopy(warmed_up)
        model.quantizer = VectorQuantize(
            LATENT, args.codes, accept_image_fmap=True, kmeans_init=start.endswith("k-means")
        )
        if start == "torchkmu":
            torchkmu.init_codebook(model.quantizer, model.encoder(first))  # the one line

        row = f"{start:22}"
        for part in ([first], batches):
            train(model, part)
            loss, dead = evaluate(model, crops, test)
            row += f"{loss:10.5f}{dead:12}"
        print(row)


if __name__ == "__main__":
    main()
