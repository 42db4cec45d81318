"""Sweeps, study files and their results. Nothing is imported here, so that `import jaxrel` stays light."""
