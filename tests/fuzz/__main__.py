import argparse
import subprocess
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["biod", "blobio"]):
    from fuzz.targets import TARGETS

parser = argparse.ArgumentParser(prog="make fuzz ARGS=")
parser.add_argument("targets", nargs="*", help=f"any of {', '.join(TARGETS)} (default: all)")
parser.add_argument("--seconds", type=int, default=60, help="for each")
parser.add_argument("--seed", type=int, default=1)
options = parser.parse_args()
if unknown := set(options.targets) - set(TARGETS):
    parser.error(f"no such target: {', '.join(unknown)}")

if len(options.targets) != 1:  # libFuzzer ends its process, so each target gets its own
    again = sys.executable, "-m", "fuzz", f"--seconds={options.seconds}", f"--seed={options.seed}"
    failed = [name for name in options.targets or TARGETS if subprocess.call([*again, name])]
    sys.exit(f"failed: {', '.join(failed)}; the inputs are in build/fuzz" if failed else 0)

(name,) = options.targets
check, examples = TARGETS[name]
corpus = Path("build/fuzz", name)
corpus.mkdir(parents=True, exist_ok=True)
for number, example in enumerate(examples):
    (corpus / f"example-{number}").write_bytes(example)
flags = f"-max_total_time={options.seconds} -seed={options.seed} -timeout=10 -verbosity=0"
print(f"\n{name}", flush=True)
arguments = [name, *flags.split(), "-print_final_stats=1", f"-artifact_prefix={corpus}-", corpus]
atheris.Setup([str(word) for word in arguments], check)
atheris.Fuzz()
