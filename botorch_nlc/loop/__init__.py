"""The optimization loop. Its public names are exported by `botorch_nlc` itself."""
