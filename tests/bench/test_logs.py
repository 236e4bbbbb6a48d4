"""`diaggym score`."""

import gzip
import json

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import diaggym
from diaggym import toolkit
from diaggym.pathway import layout
from diaggym_agents import heuristic
from diaggym_bench.logs import table
from diaggym_bench.logs.reading import read_log
from strategies import record

LOG = "x,k,p,action\n0,0,0.52,0\n1,0,0.52,0\n2,0,0.52,0\n2,1,0.718,1\n1,0,0.52,2\n"
STATES = [[0, 0, 0.52], [1, 0, 0.52], [2, 0, 0.52], [2, 1, 0.3536 / 0.4928], [1, 0, 0.52]]
ACTIONS = [0, 0, 0, 1, 2]


def played(scenario, steps=400):
    """A careless player's observations and actions, from the real environment."""
    env = gym.make(f"diaggym/{scenario}-v0")
    rng = np.random.default_rng(0)
    actions = rng.integers(env.action_space.n, size=steps) * (rng.random(steps) < 0.3)
    observations = [env.reset(seed=0)[0], *(env.step(action)[0] for action in actions[:-1])]
    return np.array(observations), actions


def write(path, header, observations, actions, form=".3f"):
    rows = [
        ",".join([*(format(entry, form) for entry in row), str(action)])
        for row, action in zip(observations, actions, strict=True)
    ]
    path.write_text("\n".join([",".join([*header, "action"]), *rows]), "utf-8")


def scored(run, *words):
    status, out, error = run("score", *words, "--json")
    assert status == 0, error
    return json.loads(out)


@pytest.mark.parametrize(
    "scenario", ["Workup", "HeartClinic", "SteadyTests", "TestAndTreat", "TwoServers"]
)
def test_a_rounded_log_with_names_scores_as_the_steps_themselves(run, tmp_path, scenario):
    model = diaggym.load_model(scenario)
    observations, actions = played(scenario)
    names = np.array(layout.action_names(model))[actions]
    write(tmp_path / "log.csv", layout.column_names(model), observations, names)
    found = scored(run, "log.csv", "--scenario", scenario)

    values = toolkit.optimum(model).q_values(observations)
    losses = values.max(axis=1) - values[np.arange(len(actions)), actions]
    expected = diaggym.score_decisions(observations, actions, model)
    assert found["customers"] == expected.customers > 10
    assert found["score"] == pytest.approx(expected.score, abs=1e-4)
    assert found["loss"] == pytest.approx(losses.sum(), rel=1e-4)
    for level in found["loss_by_queue"]:
        total = losses[observations[:, 0] == level["x"]].sum()
        assert level["loss"] == pytest.approx(total, abs=1e-2)
    worst = found["costliest"][0]
    assert observations[worst["line"] - 2] == pytest.approx(worst["observation"], abs=1e-3)
    assert worst["loss"] == pytest.approx(worst["steps"] * losses[worst["line"] - 2], rel=1e-4)
    assert worst["loss"] >= losses.max() * (1 - 1e-4)
    assert worst["action"] != worst["optimal_action"]


def with_notes(note):
    return "".join(f"{line},{note}\n" for line in LOG.splitlines())


def reversed_columns():
    return "\n".join(",".join(line.split(",")[::-1]) for line in LOG.splitlines())


GERMAN = LOG.replace(",", ";").replace(".", ",")
FORMS = {
    "byte-order mark": LOG.encode("utf-8-sig"),
    "Excel's Unicode text": LOG.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": LOG.encode("utf-16-be"),
    "code page": ("sep=;\nVersuch für Größe;;;\n;;;\n" + GERMAN + ";;;\n").encode("cp1252"),
    "quoted decimal commas": LOG.replace("0.52", '"0,52"').replace("0.718", '"0,718"'),
    "old Mac line ends": LOG.replace("\n", "\r"),
    "doubled line ends": LOG.replace("\n", "\r\r\n"),
    "title that names the columns": "x, k, p, action\nof the first player\n\n" + LOG,
    "capitals and spaces": LOG.upper().replace(",", " , "),
    "column order": reversed_columns(),
    "notes over several lines": with_notes('"I think,\n""so"""'),
    "notes with a stray quote": with_notes('a 5" screen'),
    "numpy.savetxt": "# x k p action\n"
    + "\n".join(
        " ".join(f"{v:.6e}" for v in [*s, a]) for s, a in zip(STATES, ACTIONS, strict=True)
    ),
    "Markdown": "".join(f"| {line.replace(',', ' | ')} |\n" for line in LOG.split()).replace(
        "\n", "\n|--:|--:|--:|:--|\n", 1
    ),
    "a language model's answer": f"Here is my log:\n```csv\n{LOG}```\n",
    "full-width letters": LOG.replace("0.52", "０．５２").replace("action", "ａｃｔｉｏｎ"),
    "percentages": LOG.replace("0.52", "52%").replace("0.718", "71.8 %"),
    "logs joined": LOG.replace("2,0,0.52", "\ufeffx,k,p,action\n2,0,0.52"),
    "a survey's labels": LOG.replace(
        "action\n",
        "action\nQueue,Tests done (0 to 5),Belief,Choice\n" + '"{""Id"":""Q1""}",' * 3 + "Q4\n",
    ),
    "filler rows": LOG.replace("2,0,0.52", "NA,NA,NA,NA\n2,0,0.52") + "#N/A,NaN,,null\n",
    "prefixed names": LOG.replace("x,k,p,action", "player.x,player.k,player.p,player.action"),
    "prefixes, spaces and labels": LOG.replace(
        "x,k,p,action", "me.x ,me.k ,me.p ,me.action \nQueue length,Tests so far,Belief,Choice"
    ),
    "R's row names and prefixes": "X,app.1.player.x,app.1.player.k,app.1.player.p,action\n"
    + "".join(f"7,{line}\n" for line in LOG.split()[1:]),
    "next observations too": "obs_x,obs_k,obs_p,action,next_obs_x,next_obs_k,next_obs_p\n"
    + "".join(f"{line},9,9,9\n" for line in LOG.split()[1:]),
    "names": "x,k,p,action\n0,0,.52,\n1,0,.52,Test\n2,0,.52,Action.TEST\n"
    "2,1,.718,DECLARE_POSITIVE\n1,0,.52,negative",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_log_is_read_however_it_was_saved(tmp_path, form):
    data = FORMS[form]
    (tmp_path / "log.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    log = read_log(tmp_path / "log.csv", diaggym.load_model("FiveTests"), pytest.fail)
    assert log.states[log.order] == pytest.approx(np.array(STATES), abs=1e-12)
    assert log.actions[log.order].tolist() == ACTIONS


@pytest.mark.parametrize(
    ("header", "told"),
    [
        (diaggym.load_model("HeartClinic").test_names, False),
        ([f"obs_{column}" for column in range(3, 9)], True),
    ],
)
def test_further_entries_are_found_in_any_order(run, tmp_path, header, told):
    observations, actions = played("HeartClinic")
    write(tmp_path / "log.csv", [*header[::-1], *"pkx"], observations[:, ::-1], actions)
    _, out, notes = run("score", "log.csv", "--scenario", "HeartClinic", "--json")
    expected = diaggym.score_decisions(observations, actions, "HeartClinic").score
    assert json.loads(out)["score"] == pytest.approx(expected)
    assert ("took the columns 'obs_3'" in notes) == told


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,0,0.52,3", "action must be a whole number from 0 to 2"),
        ("1,0,0.52,tset", "did you mean 'test'?"),
        ("1,0,0.52,", "action is empty"),
        ("1,,0.52,0", "k is empty"),
        ("1,0,nan,0", "p must be a number"),
        ("1,0,52,0", "p must be a number from 0 to 1"),
        ("1.5,0,0.52,0", "x must be a whole number"),
        ("32,0,0.52,0", "from 0 to 31"),
        ("1,6,0.52,0", "k must be a whole number from 0 to 5"),
        ("1,1,0.6,0", "no results of this model lead to p = 0.6"),
        ("0,1,0.718,0", "x = 0"),
        ("1,0,0,52,0", "decimal comma"),
        ('1,0,"0.52,0', "quotation mark"),
    ],
)
def test_the_first_wrong_row_is_named_by_its_line(run, tmp_path, row, cause):
    (tmp_path / "log.csv").write_text(f"A title\n\n{LOG}\n{row}\n-1,0,0.52,0\n1,0,0.52,?\n")
    status, out, error = run("score", "log.csv", "--scenario", "FiveTests")
    assert (status, out) == (1, "")
    assert error.startswith("diaggym: log.csv: line 10: ")
    assert cause in error


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"x,k,p,action\n", "no rows"),
        (b"1,0,0.52,1\n", "no header"),
        (b"x,k,action\n1,0,1\n", "no column p"),
        (b"x,k,p,P,action\n1,0,0.52,0.6,1\n", "more than one column p"),
        (b"a.x,a.k,a.p,b.x,b.k,b.p,action\n1,0,0.52,1,0,0.52,1\n", "column x: ['a.x', 'b.x']"),
        (b"x,k,p,action\none,zero,half,test\n1,0,0.52,1\n", "line 2: x must be a number"),
        (b"x,k,p,action\n1,0,0.52,0\n", "no customer is declared"),
        (b"PK\x03\x04...", "save it as CSV"),
        (gzip.compress(LOG.encode(), mtime=0), "save it as CSV"),
        (LOG.encode() * 5, "limit of 20 rows"),
        (b"x" * 2_000_001, "limit of 2 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_log_is_refused(run, tmp_path, monkeypatch, data, cause):
    monkeypatch.setattr(table, "MAX_LOG_LINES", 20)
    monkeypatch.setattr(table, "MAX_LOG_BYTES", 2_000_000)
    (tmp_path / "log.csv").write_bytes(data)
    status, _, error = run("score", "log.csv", "--scenario", "FiveTests")
    assert status == 1
    assert cause in error


def test_each_log_has_a_row_and_a_bad_one_spoils_no_other(run, tmp_path, saved_figures):
    name = "[red]$\\x$\x1b[2J.csv"
    (tmp_path / name).write_text(LOG)
    (tmp_path / "never.csv").write_text("x,k,p,action\n" + "1,0,0.52,positive\n" * 7)
    words = ["score", name, "missing.csv", "never.csv", "--scenario", "FiveTests"]
    status, out, error = run(*words, "--plot", "losses.png")
    assert status == 1
    assert "missing.csv: No such file" in error
    assert out.splitlines()[2].startswith("[red]$\\x$\\x1b[2J.csv")
    assert out.splitlines()[3].split()[:3] == ["never.csv", "7", "0.000"]
    assert Image.open(tmp_path / "losses.png").width > 1000
    found = json.loads(run(*words, "--json")[1])
    assert [entry.get("customers") for entry in found] == [2, None, 7]
    assert found[2]["score"] == pytest.approx(0, abs=1e-9)
    by_log, by_queue = saved_figures["losses.png"].axes
    for bars, kind in zip(by_log.containers, found[0]["loss_by_kind"], strict=True):
        losses = [entry["loss_by_kind"][kind] / entry["customers"] for entry in found[::2]]
        assert [bar.get_width() for bar in bars] == pytest.approx(losses)
    mean_loss = np.mean([entry["loss"] / entry["customers"] for entry in found[::2]])
    assert sum(bar.get_height() for bar in by_queue.patches) == pytest.approx(mean_loss)


def test_a_log_that_is_no_trajectory_is_marked_and_its_first_line_named(run, tmp_path):
    (tmp_path / "log.csv").write_text(f"A title\n{LOG}\n1,0,0.52,0\n2,1,0.718,1\n")
    status, out, notes = run("score", "log.csv", "--scenario", "FiveTests")
    assert (status, out.splitlines()[2].split()[0]) == (0, "log.csv!")
    assert notes.startswith("log.csv: warning: line 10 cannot follow the row before it")
    found = scored(run, "log.csv", "--scenario", "FiveTests")
    assert (found["standard_error"], found["caveat"][:7]) == (None, "line 10")


def test_a_row_for_each_event_needs_its_option(run, tmp_path):
    name = "HeartClinic"
    policy = heuristic("cutoff", name)
    seen, taken = (part[:, 0] for part in record(policy, name, 6000))
    kept = np.append(True, (seen[1:] != seen[:-1]).any(axis=1))
    header = layout.column_names(diaggym.load_model(name))
    write(tmp_path / "log.csv", header, seen[kept], taken[kept])
    assert "use --rows events" in run("score", "log.csv", "--scenario", name)[2]
    found = scored(run, "log.csv", "--scenario", name, "--rows", "events")
    assert abs(found["score"] - diaggym.evaluate(policy, name).score) < 3 * found["standard_error"]


def test_a_prefix_that_no_other_column_has_is_pointed_out(run, tmp_path):
    (tmp_path / "log.csv").write_text(LOG.replace("action", "optimal_action"))
    notes = run("score", "log.csv", "--scenario", "FiveTests")[2]
    assert "took the column 'optimal_action' for action" in notes


def test_where_no_test_pays_there_are_losses_but_no_score(run, tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    dear = ["--set", "waiting_cost=500", "--set", "max_queue=5"]
    found = scored(run, "log.csv", "--scenario", "FiveTests", *dear, "--plot", "losses.svg")
    assert found["score"] is None
    assert found["loss_by_kind"]["wrong_declaration"] == pytest.approx(0.52 * 180 - 0.48 * 135)
    assert "testing too long" in (tmp_path / "losses.svg").read_text("utf-8")


def test_rounding_that_hides_a_rare_types_results_is_warned_of(run, tmp_path):
    rare = {"base_rate": 2e-4, "true_positive_value": 500_000}
    env = gym.make("diaggym/FiveTests-v0", **rare)
    best = diaggym.solve(env).policy
    observations = [env.reset(seed=0)[0]]
    for _ in range(200):
        observations.append(env.step(int(best(observations[-1])))[0])
    words = ["score", "log.csv", "--scenario", "FiveTests", "--json"]
    words += [f"--set={field}={value}" for field, value in rare.items()]

    write(tmp_path / "log.csv", "xkp", observations, best(observations), ".3f")
    assert "write more digits" in run(*words)[2]
    write(tmp_path / "log.csv", "xkp", observations, best(observations), ".3g")
    _, out, notes = run(*words)
    assert (json.loads(out)["score"], notes) == (pytest.approx(1), "")
