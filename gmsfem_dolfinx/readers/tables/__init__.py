"""Text tables and workbooks: fields, time tables and records."""
