import itertools

import numpy as np
import pytest

import tntp
import vimodel as vi
from scripts import run

# Two parallel links from zone 1 to node 3, and a faster way through zone 2 that is forbidden.
NET = """<NUMBER OF LINKS> 4
<FIRST THRU NODE> 3
<END OF METADATA>
~ tail head capacity length time b power ;
1 3 1 0 1 1 1 ;
1 3 1 0 2 1 2 ;
1 2 1 0 0.1 0 4 ;
2 3 1 0 0.1 0 4 ;
"""
TRIPS = "<END OF METADATA>\nOrigin 1\n 1 : 5.0;  2 : 1.0;  3 : 4.0;\n"


def read(folder, net=NET, trips=TRIPS, **options):
    (folder / "a_net.tntp").write_text(net, **options)
    (folder / "a_trips.tntp").write_text(trips, **options)
    return tntp.read_network(folder / "a_net.tntp")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_small_network_by_hand(tmp_path, encoding):
    flows, _ = tntp.equilibrium(read(tmp_path, encoding=encoding, newline="\r\n"))
    np.testing.assert_allclose(flows, [3, 1, 1, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"net": NET.replace("0.1", "0,1")}, "line 7"),
        ({"net": NET.replace("LINKS> 4", "LINKS> 5")}, "found 4 links"),
        ({"trips": ""}, "no trips"),
        ({"trips": TRIPS.replace("3 :", "9 :")}, "line 3"),
    ],
)
def test_a_broken_file_is_named(tmp_path, change, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(tmp_path, **change)


@pytest.mark.parametrize(
    ("net", "trips"),
    [
        ("City_Net.tntp", "City_Trips.tntp"),
        ("a_net_network_2016_01.tntp", "a_net_trips_2016_01.tntp"),
    ],
)
def test_the_collections_file_names(tmp_path, net, trips):
    (tmp_path / net).write_text(NET)
    with pytest.raises(ValueError, match="give its path"):
        tntp.read_network(tmp_path / net)
    for name, given in (("demand.txt", tmp_path / "demand.txt"), (trips, None)):
        (tmp_path / name).write_text(TRIPS)
        assert tntp.read_network(tmp_path / net, given).trips.sum() == 5


def test_large_node_numbers_closed_links_and_weights(tmp_path):
    far = 2**31
    links = ["1 2 1 1 1 0 50", "1 0 2 1 2 0 0", "0 0 0 0.15 4 0 0", "9 0 inf 0.15 4 0 0"]
    (tmp_path / "a_net.tntp").write_text("".join(f"70 {far} {link} ;\n" for link in links))
    (tmp_path / "a_trips.tntp").write_text(f"Origin 70\n {far} : 4; 5 : 0;")
    for weights, expected in (((0, 0), [3, 1]), ((0.1, 1), [2, 2])):
        flows, _ = tntp.equilibrium(tntp.read_network(tmp_path / "a_net.tntp", None, *weights))
        np.testing.assert_allclose(flows, [*expected, 0, 0], atol=1e-7)
    output = run(
        tmp_path, tntp.__file__, "a_net.tntp", "--toll-weight", "0.1", "--distance-weight", "1"
    )
    assert f"70 {far}        2.0000" in output


def test_a_trip_with_no_open_route_is_named(tmp_path):
    with pytest.raises(ValueError, match="from node 1 to node 2"):
        tntp.equilibrium(read(tmp_path, NET.replace("1 2 1 0 0.1", "1 2 1 0 inf")))


def test_both_forms_agree_when_times_are_not_symmetric(tmp_path):
    rng, side = np.random.default_rng(0), 4
    grid = np.arange(1, side * side + 1).reshape(side, side)
    ends = [
        (a, b) for lines in (grid, grid.T) for line in lines for a, b in itertools.pairwise(line)
    ]
    links = [link for a, b in ends for link in ((a, b), (b, a))]
    net = "".join(f"{a} {b} {rng.uniform(5, 9)} 1 {rng.uniform(1, 2)} 0.15 4 ;\n" for a, b in links)
    trips = "".join(f"Origin {a}\n {17 - a} : 14; {a % 15 + 1} : 3;\n" for a in (1, 3, 6, 13, 16))
    network = read(tmp_path, net, trips)
    felt = np.eye(len(links)) + np.kron(np.eye(len(ends)), [[0, 0.2], [0, 0]])

    def times(volumes):
        return tntp.link_times(network, felt @ volumes)

    flows, result = tntp.equilibrium(network, times)
    assert result.success and abs(tntp.relative_gap(network, flows, times)) < 1e-10
    assert tntp.relative_gap(network, flows) > 1e-4
    np.testing.assert_allclose(
        flows, tntp.equilibrium(network, times, by_origin=True)[0], atol=1e-5
    )


ROW = "\t{}\t{}\t1800\t3\t5\t0.15\t4\t0\t0\t1\t;\n"
TABBED = ROW.format(1, 2) + ROW.format(1, 3)
SPACED = TABBED.replace("\t", " ")
HEADINGS = "~\ttail\thead\tcapacity\tlength\ttime\tb\tpower\tspeed\ttoll\ttype\t;\n"


@pytest.mark.parametrize(
    ("net", "complaint"),
    [
        (TABBED.replace("\t3\t5", "\t\t5"), "line 1: column 4 is empty"),
        (TABBED.replace("1800", "1\xa0800"), "line 1: column 3"),
        (SPACED.replace("1800", "1 800"), "line 1: found 11 columns"),
        (SPACED.replace(" 3 5", " 5", 1), "line 1: found 9 columns"),
        (HEADINGS + SPACED.replace(" 3 5", " 5"), "line 2: found 9 columns"),
        (SPACED.replace("\n", " ", 1), "line 1: found 20 columns"),
        (TABBED + ROW.format(1, 2.5), "line 3: nodes must be whole"),
        ("<NUMBER OF NODES> 2\n" + TABBED, "NUMBER OF NODES"),
    ],
)
def test_no_column_shifts_in_silence(tmp_path, net, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(tmp_path, net)


@pytest.mark.parametrize(
    "trips",
    [
        "Origin 1 2 : 1.25; 3 : 4;",
        "<TOTAL OD FLOW> 5.3\n<END OF METADATA> Origin 1\n2 : 1.25; 3 : 4;",
        "<TOTAL OD FLOW> 12.25\nOrigin 2; 2 : 7; Origin 1; 2 : 1.25; 3 : 4",
    ],
)
def test_trips_are_read_wherever_lines_break(tmp_path, trips):
    network = read(tmp_path, HEADINGS + TABBED, trips)
    assert network.trips.toarray()[0].tolist() == [0, 1.25, 4]


def test_trips_must_agree_with_their_header(tmp_path):
    with pytest.raises(ValueError, match="add up to 10, but <TOTAL OD FLOW> is 10.5"):
        read(tmp_path, trips="<TOTAL OD FLOW> 10.5\n" + TRIPS)
    with pytest.raises(ValueError, match="NUMBER OF ZONES"):
        read(tmp_path, trips="<NUMBER OF ZONES> 2\n" + TRIPS)
    with pytest.warns(UserWarning, match="line 4: trips from 1 to 3 are repeated"):
        read(tmp_path, trips=TRIPS + "3 : 2;\n")


@pytest.mark.parametrize("seconds", [0, 1e-6])
def test_the_time_limit_is_quoted_as_given(tmp_path, seconds):
    with pytest.warns(vi.ConvergenceWarning, match=f"time_limit={seconds:g} s"):
        _, result = tntp.equilibrium(read(tmp_path), time_limit=seconds)
    assert f"time_limit={seconds:g} s" in result.message
