"""Prepares a networked run: what each service is told, what the observer is told, and what will befall them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING

from rot_net.audit.iterates import most_rounds_recorded
from rot_net.audit.result import Row
from rot_net.hooks import Hooks
from rot_net.methods.agents import owns_messages
from rot_net.methods.plugin import Plugin
from rot_net.methods.registry import DEFAULT, check_method
from rot_net.model.errors import InputError, check_known, listing
from rot_net.model.features import features_of
from rot_net.model.game import Game
from rot_net.model.node_data import PartyData
from rot_net.model.settings import Settings
from rot_net.model.split import node_count, node_labels
from rot_net.network.faults import values_of
from rot_net.network.scenario import UPDATE, Scenario
from rot_net.network.timeline import Timeline, find_links, plan_timeline
from rot_net.prepare.compatibility import Capability, capabilities_of, check_compatible, check_party
from rot_net.prepare.compile import CompileOptions, Utilities, compile_problem
from rot_net.prepare.config import RunConfig
from rot_net.prepare.finish import finish
from rot_net.prepare.recorded_options import negotiation_options
from rot_net.prepare.versions import Change, Partition, PreparedRun, Version, network_of, version_of
from rot_net.protocol.byzantine.liars import Liar
from rot_net.protocol.links.streams import SMALLEST_PIECE
from rot_net.protocol.links.wire import number
from rot_net.protocol.negotiation.confirmation import confirmation_depth
from rot_net.service.config import FIRST_VERSION, NOT_YET, ObserverConfig, ServiceConfig
from rot_net.service.kept_noise import most_spent
from rot_net.service.updates import update_bytes
from rot_net.solvers.warm_start import check_takes_start, start_of

if TYPE_CHECKING:
    from rot_net.files.formats.topology import Topology

MOST_NODES_UNGROUPED = 48
GROUPED_SERVICES = 4
WATCHED_PATIENCE = 30.0  # Someone who cuts a link by hand needs time to look.
RECORD_BYTES = 24 << 20  # for one service
RECORD_BYTES_IN_ALL = 256 << 20


Members = dict[str, list[str]]  # each service's nodes


def members_of(game: Game, parts: list[PartyData]) -> Members:
    if game.has_own_models:
        return {data.name: data.nodes for data in parts}
    labels = {role: iter(names) for role, names in node_labels(game).items()}
    return {data.name: [next(labels[data.role]) for _ in data.nodes] for data in parts}


def _merged(tables: Iterable[Mapping[str, list[str]]]) -> dict[str, list[str]]:
    """For each service, the names that it has in any of these."""
    merged: dict[str, dict[str, None]] = {}
    for table in tables:
        for service, names in table.items():
            merged.setdefault(service, {}).update(dict.fromkeys(names))
    return {service: list(names) for service, names in merged.items()}


def _patience(scenario: Scenario, timeline: Timeline, parts: list[PartyData], launch: RunConfig) -> float:
    """Long enough for any outage that the scenario ends, for its slowest link, and for a crowded machine."""
    settings = [scenario.defaults, *(rule.changes for rule in (*scenario.links, *scenario.events))]
    delay = max(
        [*(max(values_of(one, "delay")) + one.get("jitter", 0) for one in settings), *scenario.round_trips.values()]
    )
    rate = min(min(values_of(one, "rate")) or inf for one in settings)
    for data in parts:
        rate = min(rate, timeline.schedules[data.name].rate / max(len(data.neighbours), 1) or inf)
    outage = max(
        one["loss"]["period"] if max(values_of(one, "loss")) > 0.8 and len(values_of(one, "loss")) > 1 else 0.0
        for one in settings
    )
    edges = [count for data in parts for count in data.links.values()]
    transfer = 8 * max(16 * max(edges, default=0), SMALLEST_PIECE) / rate
    crowding = 0.0 if launch.runtime == "virtual" else len(edges) // 100 + sum(edges) // 1_000_000
    step = max((sum(schedule.compute) for schedule in timeline.schedules.values()), default=0.0)
    base = WATCHED_PATIENCE if launch.watch else Settings().patience
    return float(base + outage + timeline.longest_silence + 20 * (delay + transfer + step) + crowding)


def service_of(name: str, flag: str, members: Members) -> str:
    """The service with this name, or the one that holds this node alone."""
    homes = {nodes[0]: service for service, nodes in members.items() if len(nodes) == 1} | {one: one for one in members}
    check_known("service", [name], homes, flag)
    return homes[name]


def _service_count(topology: "Topology", launch: RunConfig) -> int:
    """A version with fewer nodes has one service for each."""
    if launch.services is not None:
        if any(game.owners for game in topology.games):
            raise InputError("--services has no effect here: each owner is one service.")
        return launch.services
    nodes = max(map(node_count, topology.games))
    if nodes <= MOST_NODES_UNGROUPED or topology.scenario.names_nodes or launch.liars or launch.link_hooks:
        return nodes
    return GROUPED_SERVICES


def _settings(launch: RunConfig, scenario: Scenario, timeline: Timeline, versions: list[Partition]) -> Settings:
    """They hold for every version."""
    settings = replace(launch.settings, method=launch.method_plugin.name)
    if launch.patience is None:
        settings = replace(settings, patience=max(_patience(scenario, timeline, one.parts, launch) for one in versions))
    if launch.runtime == "containers" or not launch.holds_topology:
        settings = replace(settings, confirmations=max(confirmation_depth(one.parts) for one in versions))
    return settings


def _options(topology: "Topology", launch: RunConfig, settings: Settings, versions: list[Partition]) -> Row:
    options = negotiation_options(launch, settings, topology.network)
    if any(one.problem.game.private for one in versions):
        spent = most_spent(data for one in versions for data in one.parts)
        options["privacy"] = {"epsilon": spent, "private": launch.noise_seed is None}
    if versions[0].problem.game.sized_by_bounds:
        options["sized_by_bounds"] = True
    if versions[0].problem.is_whole and versions[0].problem.asked.has_own_models:
        options["whole"] = True
    if launch.runtime == "containers" and not launch.holds_topology:  # what its observer needs to invert an outcome
        needed = {"wanted": versions[0].problem.wanted, "constant": topology.game.constant}
        options |= {key: value for key, value in needed.items() if value}
    if len(versions) > 1:
        options["most_services"] = max(len(one.parts) for one in versions)
    return options


def _event_rows(scenario: Scenario) -> list[Row]:
    rows: list[Row] = [
        {"at": event.at, "action": event.action, "text": event.describe()}
        | ({"until": event.until} if event.until < inf else {})
        for event in scenario.events
    ]
    rows += [{"at": update.at, "action": UPDATE, "text": update.describe()} for update in scenario.updates]
    return sorted(rows, key=lambda row: row["at"])


def _check_lies_of_agents(scenario: Scenario, method: str) -> None:
    for event in scenario.events:
        if event.how in ("noise", "stubborn"):
            raise InputError(f'{event.place}: the lie "{event.how}" rewrites proposals, and {method} sends none.')


def _link_hooks(
    launch: RunConfig, scenario: Scenario, members: Members, neighbours: Mapping[str, list[str]]
) -> dict[str, dict[str, Plugin[Liar]]]:
    """By sender, and then by receiver. A later entry wins."""
    hooks: dict[str, dict[str, Plugin[Liar]]] = {}
    for written, hook in launch.link_hook_plugins.items():
        if hook.kind.utilities is not Liar.utilities:
            raise InputError(f"--link-hook: {hook.name} changes utilities, and a link has none. Give it with --liar.")
        for sender, receiver in find_links(written, "--link-hook", scenario, members, neighbours):
            hooks.setdefault(sender, {})[receiver] = hook
    return hooks


def _service_configs(
    launch: RunConfig, versions: list[Partition], timeline: Timeline, shared: Row, members: Members
) -> dict[str, ServiceConfig]:
    """Each service is given the first version that it is part of. `shared` has the fields that all get alike."""
    liars = {service_of(name, "--liar", members): liar for name, liar in launch.liar_plugins.items()}
    configs: dict[str, ServiceConfig] = {}
    for one in versions:
        for data in one.parts:
            config = configs.get(data.name) or ServiceConfig(
                data,
                schedule=timeline.schedules[data.name],
                liar=liars.get(data.name),
                version=FIRST_VERSION if one is versions[0] else NOT_YET,
                **shared,
            )
            if len(versions) > 1 or (launch.holds_topology and (launch.watch or one.problem.options.may_replan)):
                config = replace(config, update_bytes=max(config.update_bytes, update_bytes(data)))
            configs[data.name] = config
    return configs


def _check_privacy_lasts(games: list[Game]) -> None:
    """One version with no noise would give away numbers that the noise of another is there to hide."""
    names: dict[bool, set[str]] = {True: set(), False: set()}  # by whether they have privacy
    for game in games if len(games) > 1 and any(game.private for game in games) else ():
        labels = node_labels(game)
        for side, role in ((game.sources, labels["source"]), (game.targets, labels["target"])):
            for node, name in enumerate(role + labels["hub"]):
                names[side.privacy is not None and bool(side.privacy[node])].add(name)
    if exposed := sorted(names[True] & names[False]):
        raise InputError(
            f"there is privacy for {listing(exposed)} in only some versions of the problem, and the others would give "
            "it away. Give it in every file, or to all nodes with --privacy."
        )


def _capabilities(topology: "Topology", launch: RunConfig, utilities: Utilities) -> set[Capability]:
    asked = {
        Capability.WHOLE: launch.whole,
        Capability.SHORTFALL: launch.allow_shortfall,
        Capability.REPLAN: launch.on_lost == "replan",
        Capability.FREE_PACING: launch.pacing == "free",
        Capability.AGENTS: owns_messages(launch.method_plugin.kind),
        Capability.OWN_METHOD: launch.method_plugin.name != DEFAULT,
        Capability.UPDATES: topology.scenario.updates,
        Capability.START: launch.start is not None,
        Capability.OFFLINE_AUDIT: launch.audit == "offline",
        Capability.REAL_TIME: launch.runtime in ("local", "processes"),
        Capability.DEPLOY: launch.runtime == "containers",
        Capability.EXAMINE: launch.runtime == "containers" and launch.holds_topology,
        Capability.OWN_DATA: utilities is Utilities.WITHHELD,
    }
    return {capability for capability in asked if asked[capability]}.union(*map(capabilities_of, topology.games))


def _partitions(
    topology: "Topology", launch: RunConfig, utilities: Utilities, note: Callable[[str], None]
) -> tuple[list[Partition], Callable[[Game, CompileOptions], Partition]]:
    """Of each version, and the way to make more. An update that has no plan is no error: its phase says so."""
    services = _service_count(topology, launch)
    options = launch.compile_options
    may_change = bool(topology.scenario.updates or launch.watch or options.may_replan)

    def partitioned(asked: Game, options: CompileOptions, place: str = "", start: object = None) -> Partition:
        problem = compile_problem(asked, options, lambda line: note(place + line))
        check_method(launch.method_plugin, launch.settings, features_of(problem.game))
        return Partition.of(problem, services, may_change, start_of(start, problem.game, note))

    if launch.start is not None:
        check_takes_start(launch.method_plugin)
    versions = [partitioned(topology.game, replace(options, utilities=utilities), start=launch.start)]
    for update in topology.scenario.updates:
        place = f"{update.place}, {update.describe()}: "
        try:
            if update.game.minimize != topology.game.minimize:
                held = ["costs" if game.minimize else "utilities" for game in (update.game, topology.game)]
                raise InputError(f"it has {held[0]}, and the run starts with {held[1]}. Use one kind.")
            versions.append(partitioned(update.game, options, place))
        except InputError as error:
            raise InputError(f"{place}{error}") from error
        if refusal := versions[-1].problem.refusal:
            note(f"{place}it has no plan. {refusal}")
    return versions, partitioned


def prepare(
    topology: "Topology", launch: RunConfig, hooks: Hooks | None = None, utilities: Utilities = Utilities.KNOWN
) -> PreparedRun:
    """The topology's scenario must have the faults: see `configured`."""
    hooks = hooks or Hooks()
    scenario = topology.scenario
    method = launch.method_plugin
    check_compatible(_capabilities(topology, launch, utilities))
    if launch.horizon is not None and launch.runtime != "virtual":
        raise InputError("--horizon is a time on the simulated clock. Add --runtime virtual, or use --timeout.")
    if owns_messages(method.kind):
        _check_lies_of_agents(scenario, method.name)
        launch = replace(launch, method=method, pacing="free")
    _check_privacy_lasts(topology.games)
    versions, partitioned = _partitions(topology, launch, utilities, hooks.on_note)
    is_private = any(one.problem.game.private for one in versions)
    if launch.noise_seed is not None and not is_private:
        raise InputError("--noise-seed has no effect without --privacy.")

    names_nodes = scenario.names_nodes or launch.liars or launch.link_hooks
    members = _merged(members_of(one.problem.game, one.parts) for one in versions) if names_nodes else {}
    # An event or a hook may name a node or a link of any version.
    neighbours = _merged({data.name: data.neighbours for data in one.parts} for one in versions)
    timeline = plan_timeline(scenario, members, neighbours)
    for data in (data for one in versions for data in one.parts):
        check_party(data)
        if data.models and any(how == "inflate" for _, _, how, _ in timeline.schedules[data.name].lies):
            raise InputError(f'the lie "inflate" multiplies a table of utilities, and {data.name} has a model instead.')
    settings = _settings(launch, scenario, timeline, versions)
    replays = launch.holds_topology and method.built_in and not is_private
    problem, parts = versions[0]
    game = problem.game
    most_services = max(len(one.parts) for one in versions)
    most_edges = max(one.problem.game.edge_count for one in versions)
    shared: Row = {
        "settings": settings,
        "method": method,
        # Keys keep runs apart on real sockets; this catches a service with a file from another deployment.
        "run": number(f"{node_count(game)} {game.edge_count} {len(parts)} {settings.method} {settings.pacing}"),
        "seed": launch.seed,
        "trace": hooks.on_trace is not None,
        "watch": launch.watch,
        "record_bytes": min(RECORD_BYTES, RECORD_BYTES_IN_ALL // most_services) if replays else 0,
        "noise_seed": launch.noise_seed,
        "rounds_recorded": most_rounds_recorded(most_edges) if launch.record else 0,
    }
    options = _options(topology, launch, settings, versions)
    observer = ObserverConfig(
        **network_of(game, parts), settings=settings, events=_event_rows(scenario), options=options
    )

    def version(one: Partition, change: Change) -> Version:
        made = version_of(observer, one, method.kind if replays else None, change)
        return made if launch.holds_topology else replace(made, checker=None)

    def make_version(asked: Game, change: Change) -> Version:
        return version(partitioned(asked, change.applied_to(launch.compile_options)), change)

    changes = [Change(), *(Change(one.at, one.describe(), count) for count, one in enumerate(scenario.updates, 1))]
    configs = _service_configs(launch, versions, timeline, shared, members)
    for name, link_hooks in _link_hooks(launch, scenario, members, neighbours).items():
        configs[name] = replace(configs[name], link_hooks=link_hooks)
    return PreparedRun(
        configs, list(map(version, versions, changes)), timeline.service_events, launch, make_version, finish
    )
