import building
import harness
import paper


def test_runs_are_interleaved_and_a_missing_peer_is_skipped(monkeypatch, capsys):
    monkeypatch.setattr(harness, "PAUSE", 0)
    order = []

    def entry(name, seconds):
        return harness.Entry(name, lambda: order.append(name) or harness.Outcome(0.5, "", seconds))

    missing = harness.Entry("absent", lambda: __import__("no_such_solver"))
    harness.compare("title", [entry("ours", 2), missing, entry("peer", 6)], float, repeats=2)
    output = capsys.readouterr().out
    assert order == ["ours", "peer", "ours", "peer"]
    assert "| absent | skipped |" in output and "| peer | 6 | 3.00 | 5e-01 |" in output


def test_the_papers_table_has_five_methods_and_a_figure(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(harness, "PAUSE", 0)
    monkeypatch.setattr(paper, "RESULTS", tmp_path)
    paper.table(20, repeats=1)
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[5:]]
    assert len(rows) == 5
    assert all(float(row[3]) <= 1e-6 for row in rows)
    assert (tmp_path / "paper-20.png").exists()


def test_the_pyomo_benchmark_times_both_of_its_parts():
    assert min(building.pyomo_chain(10)) > 0
