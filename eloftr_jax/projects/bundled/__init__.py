"""The bundled model: its weights, and the stages that it adds to the paper's network."""
