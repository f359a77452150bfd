{{/* At most 55 characters, which leaves room for a Service's suffix. */}}
{{- define "crdb-sso.fullname" -}}
{{- $name := printf "%s-%s" .Release.Name .Chart.Name -}}
{{- if contains "crdb-sso" .Release.Name }}{{ $name = .Release.Name }}{{ end -}}
{{- .Values.fullnameOverride | default $name | trunc 55 | trimSuffix "-" -}}
{{- end }}

{{- define "crdb-sso.selectorLabels" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "crdb-sso.labels" -}}
{{ include "crdb-sso.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" | trunc 63 }}
{{- end }}

{{/* The metadata of an object in the release's namespace. Labels come last, to be added to. */}}
{{- define "crdb-sso.metadata" -}}
name: {{ include "crdb-sso.fullname" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "crdb-sso.labels" . | nindent 2 }}
{{- end }}

{{- define "crdb-sso.serviceAccountName" -}}
{{- if .Values.serviceAccount.create -}}
{{ .Values.serviceAccount.name | default (include "crdb-sso.fullname" .) }}
{{- else -}}
{{ required "serviceAccount.name is required when serviceAccount.create is false" .Values.serviceAccount.name }}
{{- end -}}
{{- end }}

{{- define "crdb-sso.image" -}}
{{- $image := .Values.image -}}
{{- required "image.repository is required: no image is published, so build one with `make image` and push it to your registry" $image.repository -}}
{{- if $image.digest }}@{{ $image.digest }}{{ else }}:{{ $image.tag | default .Chart.AppVersion }}{{ end -}}
{{- end }}

{{/* What the operator may do in a namespace that it serves. */}}
{{- define "crdb-sso.rules" -}}
- apiGroups: [crdb-sso.io]
  resources: [clusterssoconfigs]
  verbs: [list, watch, patch]
- apiGroups: [crdb-sso.io]
  resources: [clusterssoconfigs/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [secrets, configmaps]
  verbs: [get]
- apiGroups: [""]
  resources: [events]
  verbs: [create]
{{- end }}

{{- define "crdb-sso.subjects" -}}
- kind: ServiceAccount
  name: {{ include "crdb-sso.serviceAccountName" . }}
  namespace: {{ .Release.Namespace | quote }}
{{- end }}
