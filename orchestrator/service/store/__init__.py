"""The database: SQLite by default, with nothing in the schema that PostgreSQL lacks."""
