"""The earlier import paths of modules, and where each leads now."""

OLD_PATHS = {
    "diaggym_agents.apo": "diaggym_agents.learners.apo",
    "diaggym_agents.differential_dqn": "diaggym_agents.learners.differential_dqn",
    "diaggym_agents.differential_q": "diaggym_agents.learners.differential_q",
    "diaggym_agents.dqn": "diaggym_agents.learners.dqn",
    "diaggym_agents.ppo": "diaggym_agents.learners.ppo",
    "diaggym_agents.rvi_q": "diaggym_agents.learners.rvi_q",
    "diaggym_agents.experience": "diaggym_agents.training.experience",
    "diaggym_agents.networks": "diaggym_agents.training.networks",
    "diaggym_agents.table": "diaggym_agents.training.table",
    "diaggym_agents.wrappers": "diaggym_agents.training.wrappers",
    "diaggym_agents.encoders": "diaggym_agents.policies.encoders",
}
