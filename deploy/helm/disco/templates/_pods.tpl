{{/* What every pod has. It takes the root and the ids to run as. */}}
{{- define "disco.anyPod" -}}
{{- $values := (first .).Values -}}
automountServiceAccountToken: false
# A Service's variables would start with DISCO_.
enableServiceLinks: false
{{- $defaults := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") "fsGroupChangePolicy" "OnRootMismatch" }}
securityContext: {{- mergeOverwrite $defaults (last . | default dict) | toYaml | nindent 2 }}
{{- with $values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- with $values.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- end }}

{{- define "disco.anyContainer" -}}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* It takes values that have these three. */}}
{{- define "disco.placement" -}}
nodeSelector: {{ .nodeSelector | default dict | toJson }}
tolerations: {{ .tolerations | default list | toJson }}
affinity: {{ .affinity | default dict | toJson }}
{{- end }}

{{/* It takes the root and a component. */}}
{{- define "disco.spread" -}}
topologySpreadConstraints:
  {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
  - topologyKey: {{ . }}
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "disco.selector" $ | nindent 8 }}
  {{- end }}
{{- end }}

{{/* The rest is for pods that run `disco`. This one takes the root and a component. */}}
{{- define "disco.podMetadata" -}}
{{- $values := (first .).Values -}}
labels: {{- merge (include "disco.selector" . | fromYaml) ($values.podLabels | default dict) | toYaml | nindent 2 }}
{{- with $values.podAnnotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{- define "disco.pod" -}}
serviceAccountName: {{ include "disco.serviceAccount" . | quote }}
{{ include "disco.anyPod" (list . .Values.podSecurityContext) }}
{{ include "disco.placement" .Values }}
{{- end }}

{{- define "disco.container" -}}
image: {{ include "disco.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
resources: {{ .Values.resources | default dict | toJson }}
{{ include "disco.anyContainer" . }}
{{- end }}

{{/* It takes the root and the container's own variables, which may refer to $(POD_NAME). Empty ones are left out. */}}
{{- define "disco.environment" -}}
{{- $root := first . }}
{{- $values := $root.Values }}
{{- $all := dict
  "DISCO_COORDINATOR" (include "disco.coordinator" $root)
  "DISCO_COORDINATOR_AUTH_FILE" (include "disco.logsIn" $root | empty | ternary "" "/etc/disco/zookeeper/zookeeper.auth")
  "DISCO_SHARED" ($values.bucket.url | default "/mnt/disco")
  "AWS_REGION" $values.bucket.region
  "AWS_ENDPOINT_URL" $values.bucket.endpoint
-}}
env:
  - name: POD_NAME
    valueFrom:
      fieldRef: {fieldPath: metadata.name}
  {{- range $name, $value := mergeOverwrite $all (last .) ($values.env | default dict) }}
  {{- if $value }}
  - name: {{ quote $name }}
    value: {{ quote $value }}
  {{- end }}
  {{- end }}
{{- with $values.bucket.secret }}
envFrom:
  - secretRef: {name: {{ quote . }}}
{{- end }}
{{- end }}

{{- define "disco.logsIn" -}}
{{ if and .Values.zookeeper.login (not .Values.insecure) }}yes{{ end }}
{{- end }}

{{/* It takes a volume's name, a Secret, and keys. Naming the keys keeps a pod from starting while one is missing. */}}
{{- define "disco.secretVolume" -}}
- name: {{ first . }}
  secret:
    secretName: {{ index . 1 | quote }}
    defaultMode: 288 # 0440
    items:
      {{- range slice . 2 }}
      - {key: {{ . }}, path: {{ . }}}
      {{- end }}
{{- end }}

{{/* What reaches the cluster's data and its records. */}}
{{- define "disco.volumes" -}}
{{- if not .Values.bucket.url }}
- name: shared
  persistentVolumeClaim:
    claimName: {{ .Values.volume.existingClaim | default (print (include "disco.name" .) "-shared") | quote }}
{{- end }}
{{- if include "disco.logsIn" . }}
{{ include "disco.secretVolume" (list "zookeeper" .Values.access.secret "zookeeper.auth") }}
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
- {name: tmp, emptyDir: {}}
{{- end }}

{{- define "disco.volumeMounts" -}}
{{- if not .Values.bucket.url }}
- {name: shared, mountPath: /mnt/disco}
{{- end }}
{{- if include "disco.logsIn" . }}
- {name: zookeeper, mountPath: /etc/disco/zookeeper, readOnly: true}
{{- end }}
{{- with .Values.extraVolumeMounts }}
{{ toYaml . }}
{{- end }}
- {name: tmp, mountPath: /tmp}
{{- end }}
