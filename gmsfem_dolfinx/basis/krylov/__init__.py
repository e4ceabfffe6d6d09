"""Global functions, which span a rational Krylov space. This is the default basis."""
