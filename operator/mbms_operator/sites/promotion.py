"""Promoting, resuming and demoting one site, and saying beforehand what each does to the air."""

from mbms_operator.api.role import RoleAction, StandbyCause
from mbms_operator.reasons import Reason
from mbms_operator.sites.site import RoleError, Site, StoredBmsc


def needs_promotion(site: Site, bmsc: StoredBmsc, *, resume: bool) -> bool:
    """Return whether the Bmsc is a standby. Raises RoleError if it must not be promoted in that way."""
    role = bmsc.role
    if role.move or role.action in (RoleAction.LEAVE, RoleAction.RECEIVE):
        advice = "Run move again to finish it or to lead back. If the other site is lost, run demote here first"
        raise RoleError(f"{site} is in a move. {advice}")
    if not role.is_standby:
        return False
    if bmsc.resource.deleting:
        raise RoleError(f"{site} is being deleted")
    if bmsc.ready.get("reason") == Reason.DUPLICATE_IDENTITY:
        raise RoleError(f"{site} cannot become active: {bmsc.ready.get('message')}")
    if resume and not role.keeps_state:
        raise RoleError(f"{site} has no state to resume. Without --resume, its bearers start on new TMGIs")
    return True


def needs_demotion(site: Site, bmsc: StoredBmsc) -> bool:
    """Return whether the Bmsc is anything but a standby by a person's choice. Raises RoleError."""
    role = bmsc.role
    if role.is_standby:
        is_about_to_change = role.action not in (None, RoleAction.DEMOTE)
        return bool(role.move) or is_about_to_change or role.cause == StandbyCause.OUT_OF_TOUCH
    if not bmsc.spec.is_manual:
        why = "a restore from a backup would make it active again"
        raise RoleError(f"{site} has promotion Automatic, so {why}. Set spec.promotion to Manual first")
    return True


def promotion_effects(site: Site, bmsc: StoredBmsc, *, resume: bool) -> list[str]:
    host = bmsc.spec.origin.host
    if resume:
        effects = [
            f"{site} has been a standby since {bmsc.role.since}. It will connect with its old Restart-Counter.",
            "Bearers that the BM-SC has kept stay on air with their TMGIs, and the others start again on new ones.",
            f"Go on only if no other site has been promoted as {host} since then. Its bearers would be harmed.",
        ]
    else:
        effects = [
            f"{site} will connect with a higher Restart-Counter, and release all TMGIs of {host}.",
            "Every bearer that is on air under that name ends, whichever site started it.",
            "This site's bearers then start on new TMGIs, which handsets must be told.",
            f"Another site with the Origin-Host {host} must be a standby, or have been out of touch with the BM-SC "
            f"for timers.pathFailure ({bmsc.spec.timers.path_failure}). If it may return sooner, promoting is safe "
            "only with an Origin-Host for each site.",
        ]
        if bmsc.role.keeps_state:
            effects.append("If no other site was promoted, --resume keeps the TMGIs that this site had.")
    if bmsc.ready.get("status") == "False":
        effects.append(f"Beware: it is not ready. {bmsc.ready.get('message')}")
    return effects


def demotion_effects(site: Site, bmsc: StoredBmsc) -> list[str]:
    if bmsc.role.move:
        return [
            f"{site} will give up its part in the move, and stay a standby.",
            "The other site is not told. Unless it is active, no site serves the bearers until one is promoted.",
        ]
    if bmsc.role.is_standby:
        return [f"{site} will stay a standby, and stop alerting. Nothing is sent to the BM-SC."]
    return [
        f"{site} will disconnect from the BM-SC, and release nothing.",
        "Its lineups and Services lose their ports, so its talkers fall silent at once.",
        "Its flows stay at the BM-SC until another site is promoted or they expire.",
    ]


async def promote(site: Site, *, resume: bool) -> None:
    await site.read_with_role()
    action = RoleAction.RESUME if resume else RoleAction.PROMOTE
    await site.carry_out(action, lambda bmsc: needs_promotion(site, bmsc, resume=resume), "promote it")


async def demote(site: Site) -> None:
    await site.read_with_role()
    await site.carry_out(RoleAction.DEMOTE, lambda bmsc: needs_demotion(site, bmsc), "demote it")
    await site.wait_until_shown()
