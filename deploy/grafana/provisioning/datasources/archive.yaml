apiVersion: 1
datasources:
  - name: Archive
    uid: archive
    type: grafana-postgresql-datasource
    url: /var/run/postgresql # the server's socket; elsewhere HOST:PORT, with a password
    user: grafana # whoever can view a dashboard can send any query, so this user only reads
    jsonData:
      database: foreband
      sslmode: disable
      postgresVersion: 1500
