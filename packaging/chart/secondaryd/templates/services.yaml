{{- $edge := dict "top" . "role" "edge" }}
{{- $distribution := dict "top" . "role" "distribution" }}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "secondaryd.name" $edge }}
  labels: {{- include "secondaryd.labels" $edge | nindent 4 }}
  annotations: {{ toJson .Values.edge.service.annotations }}
spec:
  {{- include "secondaryd.serviceType" .Values.edge.service | nindent 2 }}
  selector: {{- include "secondaryd.selector" $edge | nindent 4 }}
  ports: {{- include "secondaryd.dnsPorts" . | nindent 4 }}
{{- range $number := until 2 }}
{{- $pod := printf "%s-%d" (include "secondaryd.name" $distribution) $number }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $pod }}
  labels: {{- include "secondaryd.labels" $distribution | nindent 4 }}
  annotations: {{ toJson $.Values.distribution.service.annotations }}
spec:
  {{- include "secondaryd.serviceType" $.Values.distribution.service | nindent 2 }}
  publishNotReadyAddresses: true  # NOTIFY must reach a server that is still catching up.
  selector:
    statefulset.kubernetes.io/pod-name: {{ $pod }}
  ports: {{- include "secondaryd.dnsPorts" $ | nindent 4 }}
{{- end }}
