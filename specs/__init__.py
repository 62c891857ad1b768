"""The bundled specs, a folder for each study."""
