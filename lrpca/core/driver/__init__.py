"""The driver, which reads values: it runs a method, stops it, and audits what it found."""
