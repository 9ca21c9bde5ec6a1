# kubectl apply --namespace NAMESPACE -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [ingest.yaml, merge.yaml]

images:
  - name: sketchwatch
    newName: registry.example.net/sketchwatch # Where you pushed it.
    newTag: 0.2.0

# The generated name changes with the file, so a new config rolls both stages.
configMapGenerator:
  - name: sketchwatch
    files: [sketchwatch.toml]
