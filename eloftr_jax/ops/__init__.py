"""Array operations. Each has one plain definition, which accelerators and exports run; cpu/ has faster routes."""
