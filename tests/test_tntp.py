import numpy as np
import pytest

import tntp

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
