"""The page of `diaggym play`, in Chromium."""

import csv
import json
import math

import numpy as np
import pytest

import diaggym
from diaggym import toolkit

pytestmark = pytest.mark.slow

# A free order, stages and a follow-up at once, with a queue that is often full.
EVERYTHING = {
    "arrival_rate": 1.0,
    "base_rate": 0.4,
    "max_queue": 4,
    "waiting_cost": 8.0,
    "test_rate": [4, 2, 3],
    "sensitivity": [0.7, 1.0, 0.6],
    "specificity": [0.7, 0.6, 0.9],
    "test_cost": [0, 6, 2],
    "true_positive_value": 300,
    "true_negative_value": 120,
    "false_negative_cost": 50,
    "false_positive_cost": 80,
    "test_order": "free",
    "test_stages": 2,
    "follow_up_rate": 3.0,
}
OFFLINE = {"offline": True, "reduced_motion": "reduce"}
PHONE = {"viewport": {"width": 360, "height": 640}, "is_mobile": True, "has_touch": True}


@pytest.fixture(scope="module")
def shared_tab(browser):
    """A new tab costs a process. The games do not meet, as each is stored under its file's path."""
    with browser.new_page(**OFFLINE) as tab:
        yield tab


@pytest.fixture
def open_game(shared_tab, run, tmp_path):
    """Write a page and open it offline. It must ask for nothing else and raise no error."""
    (tmp_path / "everything.json").write_text(json.dumps(EVERYTHING))
    watched = []
    addresses = []
    requests = []
    errors = []
    listeners = {
        "request": lambda request: requests.append(request.url),
        "pageerror": lambda error: errors.append(error),
    }

    def opened(*words, tab=shared_tab):
        path = tmp_path / f"{len(addresses)}.html"
        status, _, error = run("play", *words, "--out", path, "--no-open")
        assert status == 0, error
        addresses.append(path.as_uri())
        if tab not in watched:
            watched.append(tab)
            for event, listener in listeners.items():
                tab.on(event, listener)
        tab.goto(path.as_uri())
        tab.wait_for_selector("[data-ready]")
        return tab

    yield opened
    for tab in watched:
        for event, listener in listeners.items():
            tab.remove_listener(event, listener)
    assert (set(requests), errors) == (set(addresses), [])


@pytest.fixture
def phone(browser):
    with browser.new_page(**OFFLINE, **PHONE) as tab:
        yield tab


def play_out(page, rule, seed=0):
    """Click what `rule(open actions, observation, a random number)` says until the game ends."""
    script = """draws => {
      for (let turn = 0; !game.over; turn++) {
        const open = [...document.querySelectorAll('[aria-disabled="false"]')].map(b => +b.dataset.action);
        const action = (RULE)(open, [game.queue, ...game.entries(game.node)], draws[turn % 997]);
        if (!open.includes(action)) throw new Error(`${action} is masked`);
        document.querySelector(`[data-action="${action}"]`).click();
      }
    }"""  # noqa: E501
    page.evaluate(script.replace("RULE", rule), np.random.default_rng(seed).random(997).tolist())
    page.wait_for_selector("#end")


MOSTLY_TESTS = "(open, _, draw) => open[Math.floor(draw ** 3 * open.length)]"


def saved_rows(page, path):
    with page.expect_download() as download:
        page.locator("#save").press("Enter")
    download.value.save_as(path)
    return list(csv.DictReader(path.read_text().splitlines()))


def shown_score(page):
    return float(page.locator("#score").get_attribute("data-value"))


def numbers(page, selector):
    texts = page.locator(selector).all_inner_texts()
    return [abs(float(text.replace("−", "-").replace(",", ""))) for text in texts]


@pytest.mark.parametrize("scenario", ["FiveTests", "HeartClinic", "everything.json"])
def test_the_page_and_the_command_give_one_analysis(open_game, run, tmp_path, scenario):
    page = open_game(scenario, "--seed", 1)
    play_out(page, MOSTLY_TESTS)
    saved_rows(page, tmp_path / "log.csv")
    found = json.loads(run("score", "log.csv", "--scenario", scenario, "--json")[1])
    assert found["customers"] == 30
    assert "line" not in (found["caveat"] or "")
    assert found["score"] < 0.9
    assert shown_score(page) == pytest.approx(found["score"], abs=1e-6)
    assert page.locator("#score").inner_text() == f"{found['score']:.3f}".replace("-", "−")
    by_kind = list(found["loss_by_kind"].values())
    assert numbers(page, "#by-kind td:last-child") == pytest.approx(by_kind, rel=5e-3, abs=1e-3)
    assert sum(numbers(page, "#by-queue td:last-child")) == pytest.approx(found["loss"], rel=5e-3)
    costliest = [mistake["loss"] for mistake in found["costliest"]]
    assert numbers(page, "#costliest .loss") == pytest.approx(costliest, rel=5e-3)
    assert found["costliest"][0]["optimal_action"] in page.inner_text("#costliest b")


@pytest.mark.parametrize("scenario", ["Workup", "everything.json"])
def test_a_player_can_reach_the_optimum_though_actions_hold(open_game, scenario):
    page = open_game(scenario, "--seed", 2, "--customers", 100)
    model = diaggym.load_model(scenario)
    rows = toolkit.node_rows(model, toolkit.build_pathway(model, True).customers)
    policy = diaggym.solve(model).policy
    best = [
        policy(np.insert(rows, 0, queue, axis=1)).tolist()
        for queue in range(1, min(model.max_queue, 25) + 1)
    ]
    play_out(page, f"() => {best}[game.queue - 1][game.node]")
    assert shown_score(page) == pytest.approx(1, abs=1e-6)
    assert not page.locator("#mistakes").is_visible()


def near(observed, probabilities):
    """Whether a count of events is within four standard deviations."""
    probabilities = np.broadcast_to(probabilities, observed.shape)
    return abs(observed.sum() - probabilities.sum()) <= 4 * math.sqrt(
        (probabilities * (1 - probabilities)).sum()
    )


@pytest.mark.parametrize("scenario", ["Workup", "everything.json"])
def test_events_are_as_frequent_as_the_model_says(open_game, scenario):
    page = open_game(scenario, "--blind", "--seed", 3, "--customers", 8000)
    model = diaggym.load_model(scenario)
    text = page.evaluate("""() => {
      while (!game.over) {
        const declaration = game.belief > 0.45 ? 1 : 2;
        const tests = game.queue < 4 && game.results.length < 2 ? [0, 3] : [];
        game.act([...tests, declaration, 2].find(action => game.choiceOf(action) !== undefined), 0);
      }
      return logAsCsv(game, record);
    }""")
    log = np.genfromtxt(text.splitlines(), delimiter=",", names=True, dtype=None, encoding=None)
    uniformization_rate = model.steps_per_time - model.arrival_rate
    declared = np.isin(log["event"], ["right", "wrong"])
    assert near(log["event"][~declared] == "arrival", model.arrival_rate / uniformization_rate)

    testing = (log["x"] > 0) & np.isin(log["action"], [0, 3])
    for test in (0, 1):  # in either order, this script takes them one after the other
        ticks = log[testing & (log["k"] == test)]
        ends = ~np.isin(ticks["event"], ["", "arrival"])
        assert near(ends, model.test_stages * model.test_rate[test] / uniformization_rate)
        results = ticks[np.char.endswith(ticks["event"], "result")]
        belief = results["p"]
        probability = belief * model.sensitivity[test] + (1 - belief) * (
            1 - model.specificity[test]
        )
        assert near(results["event"] == "positive result", probability)
    declarations = log[declared]
    probability = np.where(declarations["action"] == 1, declarations["p"], 1 - declarations["p"])
    assert near(declarations["event"] == "right", probability)

    def same_policy(observations):
        queue, tests_done, belief = observations[:, :3].T
        return np.where((queue < 4) & (tests_done < 2), 0, np.where(belief > 0.45, 1, 2))

    exact = diaggym.evaluate(same_policy, model)
    for sample, expected in (
        (log["reward"] * model.steps_per_time, exact.gain),
        (log["x"][~declared], exact.mean_queue),
    ):
        means = [batch.mean() for batch in np.array_split(sample, 50)]
        assert np.mean(means) == pytest.approx(expected, abs=4 * np.std(means) / 7)


@pytest.mark.parametrize(
    ("words", "label", "sign"),
    [
        (["HeartClinic"], "Costs", -1),
        (["HeartClinic", "--set", "true_negative_value=1"], "Earnings", 1),
        (
            ["Workup", "--set", "true_positive_value=0", "--set", "true_negative_value=0"],
            "Costs",
            -1,
        ),
    ],
)
def test_a_total_that_can_only_fall_reads_as_costs(open_game, tmp_path, words, label, sign):
    page = open_game(*words, "--seed", 1, "--customers", 10, "--blind")
    amounts = page.inner_text(".stakes") + page.inner_text(".declarations")
    assert ("−" in amounts) == (label == "Earnings")
    play_out(page, MOSTLY_TESTS)
    total = sum(float(row["reward"]) for row in saved_rows(page, tmp_path / "log.csv"))
    assert total < -100
    shown = f"{sign * total:,.0f}".replace("-", "−")
    assert page.inner_text(".tally > :last-child").split() == [label, shown]
    assert f" {shown}: " in page.inner_text("#account")


def test_times_have_a_unit(open_game):
    page = open_game("Workup", "--blind", "--set", "test_rate=[120,60,4,1,0.4]")
    times = page.locator("#tests td:nth-child(4)").all_inner_texts()
    assert " ".join(times).split() == ["30", "s", "1", "min", "15", "min", "1", "h", "2.5", "h"]
    assert "arrives every 12\N{NO-BREAK SPACE}min" in page.inner_text("aside")
    assert page.inner_text("#queue-cost") == "costing 40 per hour"


def test_the_keyboard_is_enough_and_a_reload_loses_nothing(open_game, tmp_path):
    page = open_game("Symmetric", "--customers", 3)

    def desk():
        return page.locator(".tally, .queue, #results, #belief").all_inner_texts()

    for key in "ttTtp":
        before = desk()
        page.keyboard.press(key)
        assert desk() != before  # never an empty tick
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    before = desk()
    log = saved_rows(page, tmp_path / "log.csv")
    assert sum(row["seconds"] != "" for row in log) == 6
    page.reload()
    page.wait_for_selector("[data-ready]")
    assert (desk(), saved_rows(page, tmp_path / "log.csv")) == (before, log)

    page.keyboard.type("nn")
    page.wait_for_selector("#end-title:focus")
    end = page.inner_text("#end")
    page.keyboard.type("tpn")  # a hurried player's keys after the end
    page.reload()
    page.wait_for_selector("#end")
    assert page.inner_text("#end") == end

    page.once("dialog", lambda dialog: dialog.dismiss())  # the log has not been saved
    page.locator("#again").press("Enter")
    assert page.locator("#end").is_visible()
    saved_rows(page, tmp_path / "log.csv")
    page.locator("#again").press("Enter")
    again = saved_rows(page, tmp_path / "log.csv")
    assert again[0]["attempt"] == "2"
    assert again[0]["seed"] != log[0]["seed"]


def test_a_reload_loses_nothing_where_storage_is_denied(open_game, phone):
    page = open_game("FiveTests", tab=phone)  # a tab of its own, since the script cannot be removed
    page.add_init_script("Object.defineProperty(window, 'localStorage', { get() { throw 1; } })")
    for customer in ("1", "3", "5"):
        page.reload()
        page.wait_for_selector("[data-ready]")
        assert page.inner_text("#customer") == customer
        page.keyboard.type("pn")


def test_a_seed_gives_the_same_luck_whatever_the_player_does(open_game, tmp_path):
    def luck(seed, habits):
        page = open_game("HeartClinic", "--seed", seed, "--blind")
        play_out(page, MOSTLY_TESTS, habits)
        rows = saved_rows(page, tmp_path / "log.csv")
        ticks = [row["event"] for row in rows if row["event"] not in ("right", "wrong")]
        facts = {("tick", tick): event == "arrival" for tick, event in enumerate(ticks)}
        for row in rows:
            if row["event"].endswith("result"):
                facts["result", row["customer"], row["action"]] = row["event"]
            elif row["event"] in ("right", "wrong"):
                facts["type", row["customer"]] = (row["event"] == "right") == (row["action"] == "1")
        return facts

    def differing(one, other):
        return {key[0] for key in one.keys() & other.keys() if one[key] != other[key]}

    first = luck(0, habits=0)
    second = luck(0, habits=1)
    assert first != second
    assert differing(first, second) == set()
    assert differing(first, luck(1, habits=0)) == {"tick", "result", "type"}


def test_an_experiment_hides_the_belief_and_the_optimum(open_game, monkeypatch, tmp_path):
    monkeypatch.delattr(toolkit, "optimum")
    monkeypatch.delattr(toolkit, "headroom")
    page = open_game("FiveTests", "--blind", "--hide-belief", "--seed", 3)
    page.keyboard.type("ttt")
    belief = page.evaluate("percent(game.belief)")
    assert page.locator("#results li").count() == 2
    for telling in (belief, "robability of being", "on average"):
        assert telling not in page.text_content(".desk") + page.text_content("#spoken")
    play_out(page, MOSTLY_TESTS)
    assert "score" not in page.inner_text("#end")
    assert "increments" not in page.content()
    assert saved_rows(page, tmp_path / "log.csv")[-1]["customer"] == "30"


def test_a_phone_shows_every_button_and_names_stay_text(open_game, phone, tmp_path):
    names = ["</script><img src=x onerror=alert(1)>", '=1+1,"a"', "{{ 7 * 7 }} Größe " + "m" * 30]
    (tmp_path / "<b>&amp;.json").write_text(json.dumps(EVERYTHING | {"test_names": names}))
    named = open_game("<b>&amp;.json", "--seed", 1, tab=phone)
    assert named.inner_text("#name") == "<b>&amp;"
    assert named.locator(".tests b").all_inner_texts() == names
    assert named.evaluate("document.documentElement.scrollWidth") == 360
    play_out(named, MOSTLY_TESTS)
    assert any(name in named.inner_text("#costliest") for name in names)
    assert named.locator("img").count() == 0
    assert named.evaluate("document.documentElement.scrollWidth") == 360
    saved_rows(named, tmp_path / "log.csv")
    assert "=" not in (tmp_path / "log.csv").read_text()

    page = open_game("HeartClinic", "--seed", 1, tab=phone)
    for button in page.locator("[data-action]").all():
        box = button.bounding_box()
        assert box["height"] >= 44
        assert box["y"] + box["height"] <= 640
    page.get_by_role("button", name="chest-pain history").tap()
    assert "chest-pain history" in page.inner_text("#event").lower()


@pytest.mark.parametrize(
    "changes",
    [
        ["--set", "max_queue=1"],
        ["--set", "base_rate=1"],
        ["--set", "waiting_cost=1e6", "--set", "max_queue=3"],
    ],
)
def test_a_game_in_which_no_test_pays_has_no_score(open_game, changes):
    page = open_game("OneSided", "--customers", 5, *changes)
    play_out(page, MOSTLY_TESTS)
    assert page.inner_text("#score") == "none"
    assert "NaN" not in page.inner_text("body")


def test_unlimited_tests_are_played_up_to_the_limit_of_a_page(open_game, tmp_path):
    fields = diaggym.load_model("OneSided", utilization=0.01, max_queue=20).to_dict()
    (tmp_path / "endless.json").write_text(json.dumps(fields | {"max_tests": None}))
    page = open_game("endless.json", "--customers", 1, "--seed", 0)
    play_out(page, "open => open[0]")
    assert saved_rows(page, tmp_path / "log.csv")[-1]["k"] == "128"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["TwoServers"], "plays one server"),
        (["Symmetric", "--set", "max_queue=100000"], "too large for a page"),
        (["Symmetric", "--set", "test_stages=1000"], "too large for a page"),
        (["Symmetric", "--set", "test_order=free", "--set", "max_tests=40"], "too large for a"),
        (["FiveTests", "--customers", "1e7"], "too long for a page"),
        (["FiveTests", "--customers", "0"], "--customers"),
        (["FiveTests", "--out", "clinic.toml"], "must end in .html"),
    ],
)
def test_what_a_page_cannot_hold_is_refused(run, tmp_path, words, cause):
    status, _, error = run("play", *words, "--no-open")
    assert status != 0
    assert cause in error
    assert not list(tmp_path.iterdir())


def test_the_page_is_opened_unless_told_not_to(run, monkeypatch, tmp_path):
    opened = []
    monkeypatch.setenv("BROWSER", "stand-in")
    monkeypatch.setattr("webbrowser.open", opened.append)
    run("play", "FiveTests", "--blind", "--no-open")
    assert not opened
    assert "No browser was found" in run("play", "FiveTests", "--blind", "--out", "new")[2]
    assert opened == [(tmp_path / "new/play.html").as_uri()]
