{{- define "disco.name" -}}
{{ contains "disco" .Release.Name | ternary .Release.Name (print .Release.Name "-disco") }}
{{- end }}

{{/* These take the root and a component: (list . "server"). */}}
{{- define "disco.selector" -}}
app.kubernetes.io/name: disco
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "disco.labels" -}}
{{ include "disco.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{/* The domain of the pods behind a headless Service: (list . "servers"). */}}
{{- define "disco.domain" -}}
{{ include "disco.name" (first .) }}-{{ last . }}.{{ (first .).Release.Namespace }}.svc.{{ (first .).Values.clusterDomain }}
{{- end }}

{{- define "disco.zookeeperMembers" -}}
{{- range until (int .Values.zookeeper.replicas) }}
{{- if . }},{{ end }}{{ include "disco.name" $ }}-zookeeper-{{ . }}.{{ include "disco.domain" (list $ "zookeeper") }}
{{- end }}
{{- end }}

{{- define "disco.coordinator" -}}
{{- $own := print (include "disco.zookeeperMembers" . | replace "," ":2181,") ":2181" -}}
zk://{{ join "," .Values.zookeeper.hosts | default $own }}{{ .Values.zookeeper.path }}
{{- end }}

{{- define "disco.serviceAccount" -}}
{{ .Values.serviceAccount.name | default (.Values.serviceAccount.create | ternary (include "disco.name" .) "default") }}
{{- end }}

{{- define "disco.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Not empty if this revision creates the cluster. */}}
{{- define "disco.creates" -}}
{{ if and (eq (int .Values.init.revision) .Release.Revision) (not .Values.maintenance) }}yes{{ end }}
{{- end }}
