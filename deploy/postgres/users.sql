-- Run once, by a superuser, in the archive's database: an owner for the archive, and a reader.
CREATE ROLE foreband LOGIN;
CREATE ROLE grafana LOGIN;
GRANT CREATE ON SCHEMA public TO foreband;
ALTER DEFAULT PRIVILEGES FOR ROLE foreband GRANT SELECT ON TABLES TO grafana;
ALTER ROLE grafana SET statement_timeout = '60s';
