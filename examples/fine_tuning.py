"""Fine-tune a pretrained model with forward passes alone, and with no setting."""

import argparse
import time

import torch
import tuning_jobs

from torch_cbo import CBO

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("job", choices=tuning_jobs.JOBS)
parser.add_argument("--data", default="data", help="the folder with MNIST, and with the texts under text/")
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()

torch.manual_seed(args.seed)
job = tuning_jobs.JOBS[args.job](args.data)
before, start = job.accuracy(), time.perf_counter()
optimizer = CBO(job.params)
for _ in range(args.steps):
    inputs, labels = job.batch()
    optimizer.step(lambda: job.loss(inputs, labels))
seconds = time.perf_counter() - start
print(f"Test accuracy {before:.1f}% before, and {job.accuracy():.1f}% after {seconds:.0f} s")
