import pytest

from tests.released import RELEASES, surface


@pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda path: path.name)
async def test_all_that_a_release_offered_is_still_there(release):
    released = (release / "offered.txt").read_text().splitlines()
    assert {item.split()[0] for item in released} >= {"flag", "crd", "value", "metric", "route", "reason", "python"}
    assert surface.broken(released) == []


async def test_the_check_tells_a_break_from_an_addition():
    breaks = [
        "flag run --gone optional",
        "crd TmgiPool v1alpha1 .spec.size optional",
        "value .gone string",
        "metric mbms_gone gauge",
        "route POST /gone",
        "python mb2.gone:Thing",
        "python mb2.sender:Sender.gone",
        "python mb2.sender:Gone.drops",
        "python mb2.packets:Wrapper(group, source)",
        "python mb2.packets:Wrapper(source)",
        "python mb2.packets:Wrapper(source, group=)",
        "python mb2.packets:Wrapper(source, group, *, gone=)",
    ]
    additions = ["python lab.core:Core(settings, media)", "python lab.media:DtlsSession"]
    assert surface.broken(breaks + additions) == breaks
