"""TD7 (Fujimoto et al., 2023): TD3 with learned embeddings, prioritised replay and checkpoints."""
