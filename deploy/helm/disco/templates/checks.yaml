{{- /* Refuses values that are wrong together. values.schema.json checks each one alone. */}}
{{- $name := include "disco.name" . }}
{{- $values := .Values }}

{{- /* The longest is the label NAME-zookeeper-HASH, of 63 characters. */}}
{{- if not (regexMatch "^[a-z][a-z0-9-]{0,41}$" $name) }}
  {{- fail (printf "the release's name gives %q, which must start with a letter, and have no dot and at most 42 characters" $name) }}
{{- end }}

{{- if not $values.image.repository }}
  {{- fail "set image.repository: no image is published, so build deploy/docker/Dockerfile and push it" }}
{{- end }}
{{- if regexMatch "[:@][^/]*$" $values.image.repository }}
  {{- fail "image.repository ends in a tag or a digest; give that in image.tag" }}
{{- end }}

{{- if list $values.bucket.url $values.volume.existingClaim $values.volume.storageClass | compact | len | ne 1 }}
  {{- fail "set exactly one of bucket.url, volume.existingClaim and volume.storageClass" }}
{{- end }}
{{- if and (not $values.bucket.url) (or $values.bucket.secret $values.bucket.region $values.bucket.endpoint) }}
  {{- fail "bucket.secret, bucket.region and bucket.endpoint need bucket.url" }}
{{- end }}
{{- if and $values.cache.storageClass (not $values.cache.size) }}
  {{- fail "cache.storageClass needs cache.size" }}
{{- end }}

{{- if $values.insecure }}
  {{- if or $values.tls.secret $values.tls.clientCaSecret $values.access.secret }}
    {{- fail "insecure=true would leave the Secrets of tls and access unused; set one or the other" }}
  {{- end }}
{{- else if not (and $values.tls.secret $values.access.secret) }}
  {{- fail "set tls.secret and access.secret, or insecure=true to let every pod read and write every key" }}
{{- end }}

{{- if and $values.serviceAccount.annotations (not $values.serviceAccount.create) }}
  {{- fail "serviceAccount.annotations needs serviceAccount.create; annotate an account of your own yourself" }}
{{- end }}

{{- $mebibytes := regexFind "^[0-9]+" $values.memory | mul (hasSuffix "GiB" $values.memory | ternary 1024 1) }}
{{- if or (lt $mebibytes 16) (gt $mebibytes 1048576) }}
  {{- fail "memory must be from 16MiB to 1024GiB" }}
{{- end }}

{{- $milliseconds := regexFind "^[0-9]+" $values.init.lease | mul (hasSuffix "ms" $values.init.lease | ternary 1 1000) }}
{{- if or (lt $milliseconds 200) (gt $milliseconds 60000) }}
  {{- fail "init.lease must be from 200ms to 60s" }}
{{- end }}

{{- /* `helm lint` renders revision 0. */}}
{{- if gt (int $values.init.revision) (max 1 .Release.Revision) }}
  {{- fail (printf "init.revision is %d, and this is revision %d; a later upgrade must not create a cluster by surprise" (int $values.init.revision) .Release.Revision) }}
{{- end }}

{{- /* New members are empty, and could outvote the ones that have the records. */}}
{{- if not $values.zookeeper.hosts }}
  {{- $members := dig "spec" "replicas" 0 (lookup "apps/v1" "StatefulSet" .Release.Namespace (print $name "-zookeeper")) | int }}
  {{- if and $members (ne $members (int $values.zookeeper.replicas)) }}
    {{- fail (printf "zookeeper.replicas must stay %d: another size could lose the cluster's records" $members) }}
  {{- end }}
{{- end }}
