{{- with .Values.volume.storageClass -}}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ include "disco.name" $ }}-shared
  labels: {{- include "disco.labels" (list $ "server") | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteMany]
  storageClassName: {{ quote . }}
  resources:
    requests: {storage: {{ $.Values.volume.size }}}
{{- end }}
