{{/* Most of these take a dict of "top", the chart's context, and "role": "distribution" or "edge". */}}

{{- define "secondaryd.name" -}}
{{- if gt (len .top.Release.Name) 36 }}{{ fail "the release's name may have at most 36 characters" }}{{ end -}}
{{- if not (regexMatch "^[a-z][^.]*$" .top.Release.Name) }}
{{- fail "the services are named after the release, so its name must begin with a letter and have no dot" }}
{{- end -}}
{{ .top.Release.Name }}-{{ .role }}
{{- end }}

{{- define "secondaryd.selector" -}}
app.kubernetes.io/name: secondaryd
app.kubernetes.io/instance: {{ .top.Release.Name | quote }}
app.kubernetes.io/component: {{ .role }}
{{- end }}

{{- define "secondaryd.labels" -}}
{{ include "secondaryd.selector" . }}
app.kubernetes.io/version: {{ .top.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .top.Release.Service }}
{{- end }}

{{/* The name of the headless service, which has the addresses of all the role's pods. */}}
{{- define "secondaryd.podsName" -}}
{{ include "secondaryd.name" . }}-pods.{{ .top.Release.Namespace }}.svc.{{ .top.Values.clusterDomain }}
{{- end }}

{{/* The name of a distribution server. It takes "top" and the pod's "number". */}}
{{- define "secondaryd.podName" -}}
{{- $set := dict "top" .top "role" "distribution" -}}
{{ include "secondaryd.name" $set }}-{{ .number }}.{{ include "secondaryd.podsName" $set }}
{{- end }}

{{/* A table for a distribution server. It also takes the remote's "name". */}}
{{- define "secondaryd.remote" -}}
[remotes.{{ .name }}]
address = "{{ include "secondaryd.podName" . }}.:5300"
key = "fleet"
require_expire = true
follow_rollback = true
{{- end }}

{{/* What every server has. It ends within [http]. */}}
{{- define "secondaryd.common" -}}
[server]
listen = ["0.0.0.0:5300"]
state_dir = "/state"
workers = {{ (index .top.Values .role).workers }}
nsid = { env = "POD_NAME" }
cookie_secret = { env = "COOKIE_SECRET" }

[ready]
zones = {{ .top.Values.readyZones }}

[keys.fleet]
secret = { env = "FLEET_KEY" }

[http]
listen = ["0.0.0.0:8053"]
{{- end }}

{{- define "secondaryd.dnsPorts" -}}
- {name: dns, port: 53, protocol: UDP, targetPort: dns}
- {name: dns-tcp, port: 53, protocol: TCP, targetPort: dns-tcp}
{{- end }}

{{/* It takes a service's values. A client's address must reach the server unchanged. */}}
{{- define "secondaryd.serviceType" -}}
type: {{ .type }}
{{- if ne .type "ClusterIP" }}
externalTrafficPolicy: Local
{{- end }}
{{- end }}
