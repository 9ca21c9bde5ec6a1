# The explorer, through the Infinity plugin, which docker-compose.yml installs.
apiVersion: 1
datasources:
  - name: sketchwatch
    uid: sketchwatch
    type: yesoreyeram-infinity-datasource
    access: proxy
    url: http://sketchwatch:9464 # This name is in allowed_hosts, in deploy/sketchwatch.toml.
    jsonData:
      auth_method: bearerToken
      allowedHosts: ["http://sketchwatch:9464"]
    secureJsonData:
      bearerToken: $SKETCHWATCH_API_TOKEN
