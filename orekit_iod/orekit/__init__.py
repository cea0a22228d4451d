"""The only code that touches the JVM. No Java object leaves this package."""
