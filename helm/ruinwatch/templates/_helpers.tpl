{{- define "ruinwatch.fullname" -}}
{{- $name := contains .Chart.Name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{- define "ruinwatch.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "ruinwatch.labels" -}}
{{ include "ruinwatch.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* The name, the namespace and, last, the labels, so that more can follow. */}}
{{- define "ruinwatch.metadata" -}}
name: {{ include "ruinwatch.fullname" . | quote }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "ruinwatch.labels" . | nindent 2 }}
{{- end }}

{{/* With the namespace, so that one label tells releases apart in rules and dashboards. */}}
{{- define "ruinwatch.job" -}}
{{ .Release.Namespace }}/{{ include "ruinwatch.fullname" . }}
{{- end }}

{{- define "ruinwatch.configKey" -}}
{{- if ne 1 (len (compact (list .Values.config .Values.configToml .Values.existingConfigMap.name))) -}}
{{- fail "give exactly one of config, configToml (--set-file configToml=FILE) and existingConfigMap.name" -}}
{{- else if .Values.config -}}
config.yaml
{{- else if .Values.configToml -}}
config.toml
{{- else -}}
{{ .Values.existingConfigMap.key }}
{{- end -}}
{{- end }}

{{/* Changes when the pods must be replaced. The daemon reloads everything but [kafka] and [log]. */}}
{{- define "ruinwatch.checksum" -}}
{{- if .Values.restartOnConfigChange -}}
{{ list .Values.config .Values.configToml | toJson | sha256sum }}
{{- else -}}
{{ pick (.Values.config | default (fromToml .Values.configToml)) "kafka" "log" | toJson | sha256sum }}
{{- end -}}
{{- end }}

{{/* The variables that override the configuration, as a map. Those that are empty are left out later. */}}
{{- define "ruinwatch.overrides" -}}
{{- $secrets := "/var/run/secrets/ruinwatch" -}}
CONFIG: /etc/ruinwatch/{{ include "ruinwatch.configKey" . }}
HTTP__LISTEN: "{{ .Values.http.address }}:{{ int .Values.http.port }}"
{{- if .Values.http.existingSecret }}
HTTP__TOKEN_FILE: {{ $secrets }}/http/{{ .Values.http.tokenKey }}
{{- end }}
{{- with .Values.kafka }}
KAFKA__BROKERS: {{ join "," .brokers | required "kafka.brokers is required" | quote }}
KAFKA__GROUP: {{ quote .group }}
KAFKA__TOPIC_PREFIX: {{ quote .topicPrefix }}
KAFKA__PARTITIONS: {{ int .partitions }}
KAFKA__REPLICATION_FACTOR: {{ int .replicationFactor }}
{{- with .tls }}
{{- if and (not .enabled) (or .existingSecret .clientCertificate) }}
{{- fail "kafka.tls has a secret or a client certificate, but kafka.tls.enabled is false" }}
{{- else if and .clientCertificate (not .existingSecret) }}
{{- fail "kafka.tls.clientCertificate needs kafka.tls.existingSecret" }}
{{- else if and .existingSecret (or .caKey .clientCertificate) }}
{{- if .caKey }}
KAFKA__TLS__CA_FILE: {{ $secrets }}/tls/{{ .caKey }}
{{- end }}
{{- if .clientCertificate }}
KAFKA__TLS__CERTIFICATE_FILE: {{ $secrets }}/tls/{{ .certificateKey }}
KAFKA__TLS__KEY_FILE: {{ $secrets }}/tls/{{ .privateKeyKey }}
{{- end }}
{{- else }}
KAFKA__TLS: {{ .enabled }}
{{- end }}
{{- end }}
{{- with .sasl }}
{{- if or .mechanism .username .existingSecret }}
{{- $_ := required "kafka.sasl.existingSecret is required for SASL" .existingSecret }}
KAFKA__SASL__MECHANISM: {{ required "kafka.sasl.mechanism is required for SASL" .mechanism }}
KAFKA__SASL__USERNAME: {{ required "kafka.sasl.username is required for SASL" .username | quote }}
KAFKA__SASL__PASSWORD_FILE: {{ $secrets }}/sasl/{{ .passwordKey }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* Each secret to mount: its volume, its directory, its name, and the keys that are needed if not all. */}}
{{- define "ruinwatch.secrets" -}}
{{- with .Values.http }}{{ if .existingSecret }}
- {volume: http, path: http, name: {{ quote .existingSecret }}, keys: [{{ quote .tokenKey }}]}
{{- end }}{{ end }}
{{- with .Values.kafka.sasl }}{{ if .existingSecret }}
- {volume: sasl, path: sasl, name: {{ quote .existingSecret }}, keys: [{{ quote .passwordKey }}]}
{{- end }}{{ end }}
{{- with .Values.kafka.tls }}
{{- $keys := ternary (list .caKey .certificateKey .privateKeyKey) (list .caKey) .clientCertificate | compact | uniq }}
{{- if and .existingSecret $keys }}
- {volume: tls, path: tls, name: {{ quote .existingSecret }}, keys: {{ toJson $keys }}}
{{- end }}
{{- end }}
{{- range $index, $name := .Values.extraSecrets }}
- {volume: extra-{{ $index }}, path: extra/{{ $name }}, name: {{ quote $name }}, keys: []}
{{- end }}
{{- end }}
