"""The earlier import paths of modules, and where each leads now."""

OLD_PATHS = {
    "diaggym.errors": "diaggym.base.errors",
    "diaggym.formulas": "diaggym.base.formulas",
    "diaggym.jit": "diaggym.base.jit",
    "diaggym.validation": "diaggym.base.validation",
    "diaggym.loading": "diaggym.model.loading",
    "diaggym.scenario_files": "diaggym.model.scenario_files",
    "diaggym.lattice": "diaggym.pathway.graph",
    "diaggym.occupancy": "diaggym.pathway.occupancy",
    "diaggym.scoring.policies": "diaggym.policies.asking",
    "diaggym.servers.numbering": "diaggym.base.row_index",
    "diaggym.servers.progress": "diaggym.base.progress",
    "diaggym.policies.notices": "diaggym.base.warnings",
    "diaggym.base.distinct": "diaggym.base.row_index",
    "diaggym.base.notices": "diaggym.base.warnings",
    "diaggym.base.numbering": "diaggym.base.row_index",
    "diaggym.pathway.rule": "diaggym.pathway.dynamics",
    "diaggym.pathway.finding": "diaggym.pathway.node_lookup",
    "diaggym.pathway.unfolding": "diaggym.pathway.graph_building",
}
