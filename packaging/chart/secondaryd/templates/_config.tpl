{{/* The entries of each role's ConfigMap. */}}

{{- define "secondaryd.config.distribution" -}}
{{- range $number := until 2 }}
{{ include "secondaryd.name" (dict "top" $ "role" "distribution") }}-{{ $number }}.toml: |
  include = ["shared.toml", "more.toml"]
  http.hosts = [{{ include "secondaryd.podName" (dict "top" $ "number" $number) | quote }}]

  {{- include "secondaryd.remote" (dict "top" $ "name" "sibling" "number" (sub 1 $number)) | nindent 2 }}
{{- end }}
shared.toml: |
  {{- include "secondaryd.common" (dict "top" . "role" "distribution") | nindent 2 }}
  {{- if .Values.distribution.apiSecretName }}
  token_file = "/etc/secondaryd-api/token"
  tls_cert = "/etc/secondaryd-api/tls.crt"
  tls_key = "/etc/secondaryd-api/tls.key"
  {{- end }}

  # This name has the address of every edge.
  [remotes.edges]
  address = "{{ include "secondaryd.podsName" (dict "top" . "role" "edge") }}.:5300"
  key = "fleet"

  [zones.{{ .Values.catalog | quote }}]
  catalog = "produce"
  notify = ["edges"]
  allow_query = ["key:fleet"]
  allow_transfer = ["key:fleet"]

  [templates.customer]
  member_of = {{ .Values.catalog | quote }}
  notify = ["edges", "sibling"]
  allow_notify = ["key:fleet"]
  allow_transfer = ["key:fleet"]
more.toml: {{ .Values.distribution.config | quote }}
{{- end }}

{{- define "secondaryd.config.edge" -}}
config.toml: |
  include = ["more.toml"]

  {{- include "secondaryd.common" (dict "top" . "role" "edge") | nindent 2 }}
  {{- range $number := until 2 }}
  {{ include "secondaryd.remote" (dict "top" $ "name" (printf "distribution-%d" $number) "number" $number) | nindent 2 }}
  {{- end }}

  [templates.public]
  allow_query = ["any"]

  [zones.{{ .Values.catalog | quote }}]
  catalog = true
  primaries = ["distribution-0", "distribution-1"]
  allow_notify = ["key:fleet"]
  allow_query = ["key:fleet"]
  groups = { "*" = "public" }
more.toml: {{ .Values.edge.config | quote }}
{{- end }}
