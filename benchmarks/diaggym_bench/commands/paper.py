"""`diaggym paper`."""

import json
from pathlib import Path

from diaggym.plots import drawing
from diaggym.toolkit import write_atomically
from diaggym_bench.output.console import say, show_table
from diaggym_bench.output.files import prepare_folder, write_csv
from diaggym_bench.paper import study
from diaggym_bench.paper.claims import Claim, claims
from diaggym_bench.paper.figures import FIGURES
from diaggym_bench.runs.workers.local import job_count

_FINDINGS = {
    "widens": "the interval widens at some (x, k)",
    "widens_by_a_hundredth": "... by more than 0.01",
    "changes_an_action": "... and changes the action at a reachable belief",
}


def run(out: Path, cases: int, jobs: int | None) -> None:
    prepare_folder(out)
    for number, draw in enumerate(FIGURES, 1):
        drawing.save(draw(), out / f"figure{number}.png")
    stated = claims()
    write_csv(out / "claims.csv", Claim._fields, [claim._asdict() for claim in stated])
    rows = [[*claim, "" if claim.paper == claim.ours else "differs"] for claim in stated]
    show_table([*Claim._fields, ""], rows, text_columns=5)
    say()

    counts = study.run_study(cases, out / "study", job_count(jobs))._asdict()
    write_atomically(out / "study.json", json.dumps(counts, indent=1) + "\n")
    say(f"The study of Table 1, on {cases:,} random cases. θ is the belief at which both")
    say("declarations pay the same. The paper found that the interval of beliefs at which")
    say("the server tests always shrinks as the base rate nears θ.")
    rows = [
        [text, f"{counts[key]:,}", f"{counts[key] / cases:.2%}"] for key, text in _FINDINGS.items()
    ]
    show_table(["as the base rate nears θ", "cases", "share"], rows)
    say()
    say(f"Wrote figure1.png to figure4.png, claims.csv and study.json in {out}")
